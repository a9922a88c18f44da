import os from "node:os";
import { Argument, Command } from "commander";
import { startOperator, stopOperator } from "../cluster/api.ts";
import { borrowCluster } from "../cluster/cluster.ts";
import { runProgram, wholeNumber } from "../lib/flags.ts";
import { root, run, step } from "../lib/process.ts";
import { benchAgent } from "./agent.ts";
import { benchEvents } from "./events.ts";
import { benchGrowth } from "./growth.ts";
import { benchJobs } from "./jobs.ts";
import { benchMemory } from "./memory.ts";
import { printTargets, type Target } from "./report.ts";
import { reportingStolenTime } from "./stolen-time.ts";
import { benchTenants } from "./tenants.ts";
import { benchWatch } from "./watch-strategy.ts";
import { benchWebhook } from "./webhook.ts";

interface Flags {
  rounds?: number;
}

/** Runs with a local operator in place of the cluster's. */
async function alone(bench: () => Promise<Target[]>): Promise<Target[]> {
  await run([process.execPath, "hack/build.ts"], { cwd: root });
  await stopOperator();
  return bench().finally(startOperator);
}

const parts: Record<string, (flags: Flags) => Promise<Target[]>> = {
  jobs: ({ rounds }) => reportingStolenTime(() => benchJobs(rounds)),
  watch: ({ rounds }) => reportingStolenTime(() => benchWatch(rounds)),
  agent: ({ rounds }) => reportingStolenTime(() => benchAgent(rounds)),
  events: ({ rounds }) => alone(() => reportingStolenTime(() => benchEvents(rounds))),
  webhook: ({ rounds }) => alone(() => benchWebhook(rounds)),
  growth: ({ rounds }) => alone(() => reportingStolenTime(() => benchGrowth(rounds))),
  memory: ({ rounds }) => alone(() => benchMemory(rounds)),
  tenants: ({ rounds }) => benchTenants(rounds),
};

async function bench(chosen: string[], flags: Flags): Promise<void> {
  // That part brings a model of the API server.
  const needsCluster = chosen.length === 0 || chosen.some((name) => name !== "tenants");
  const giveBack = needsCluster ? await borrowCluster() : undefined;
  try {
    console.log(
      `${os.availableParallelism()} cores of ${os.cpus()[0]?.model}, Linux ${os.release()}, Node ${process.version}`,
    );
    const targets: Target[] = [];
    for (const [name, part] of Object.entries(parts)) {
      if (chosen.length > 0 && !chosen.includes(name)) continue;
      const began = Date.now();
      targets.push(...(await step(`Measuring ${name}`, () => part(flags))));
      console.log(`\nThe part "${name}" took ${Math.round((Date.now() - began) / 1000)} s.`);
    }
    printTargets(targets);
  } finally {
    await giveBack?.();
  }
}

await runProgram(
  new Command("npm run bench --")
    .description("Measure tandem on the throwaway cluster, and say which targets are met.")
    .addArgument(new Argument("[parts...]", "the parts to run (default: all)").choices(Object.keys(parts)))
    .option(
      "--rounds <n>",
      "how often each part repeats its measurement (default: its own number)",
      wholeNumber(1, 1000),
    )
    .action(bench),
);
