import { randomInt } from "node:crypto";
import { availableParallelism } from "node:os";
import { Command, Option } from "commander";
import { runProgram, wholeNumber } from "../lib/flags.ts";
import { withModel } from "./model.ts";
import { faults, withFault } from "./planted-faults.ts";
import { describe, replay, type Simulation, simulate } from "./simulate.ts";

interface Flags extends Omit<Simulation, "mostFailures"> {
  pod?: number;
  faults?: boolean;
}

async function explore(flags: Flags): Promise<boolean> {
  const { seed } = flags;
  return withModel(async (program) => {
    const began = performance.now();
    const { played, failures, met } = await simulate(program, { ...flags, mostFailures: 20 });
    const [first] = failures;
    if (first) console.log(`${describe(seed, first, 40)}\n`);
    for (const { pod, broken } of failures) console.log(`--seed ${seed} --pod ${pod}: ${broken}`);
    const seconds = ((performance.now() - began) / 1000).toFixed(1);
    console.log(`Seed ${seed}: ${played} pods in ${seconds} s; ${failures.length} broke a promise.`);
    for (const [situation, pods] of Object.entries(met).toSorted(([, a], [, b]) => b - a))
      console.log(`${String(pods).padStart(9)}  ${situation}`);
    return !first;
  });
}

async function showOne(seed: number, pod: number): Promise<boolean> {
  const history = await withModel((program) => replay(program, seed, pod));
  console.log(describe(seed, history));
  return !history.broken;
}

async function catchFaults(flags: Flags): Promise<boolean> {
  const search = (replaced?: Record<string, string>): ReturnType<typeof simulate> =>
    withModel((program) => simulate(program, { ...flags, mostFailures: 1 }), replaced);
  const [own] = (await search()).failures;
  if (own)
    throw new Error(`With no fault put back, --seed ${flags.seed} --pod ${own.pod} fails already: ${own.broken}`);
  console.log(`Seed ${flags.seed}: ${flags.runs} pods are clean with no fault put back.`);
  let caughtAll = true;
  for (const fault of faults) {
    const [first] = (await search(withFault(fault))).failures;
    const verdict = first ? `caught after ${first.pod + 1} pods; ${first.broken}` : `NOT caught in ${flags.runs} pods`;
    console.log(`${fault.name}\n  ${verdict}`);
    caughtAll &&= Boolean(first);
  }
  return caughtAll;
}

async function main(flags: Flags): Promise<void> {
  const passes = (): Promise<boolean> => {
    if (flags.pod !== undefined) return showOne(flags.seed, flags.pod);
    return flags.faults ? catchFaults(flags) : explore(flags);
  };
  if (!(await passes())) process.exitCode = 1;
}

const seeds = wholeNumber(0, 2 ** 32 - 1);

await runProgram(
  new Command("npm run simulate --")
    .description("Run the agent against a model kubelet, in virtual time. Exit with 1 if a pod breaks a promise.")
    .option("--runs <pods>", "how many pods to play", wholeNumber(1, 1e9), 10_000)
    .addOption(
      new Option("--seed <number>", "what decides the pods").argParser(seeds).default(randomInt(1e6), "random"),
    )
    .option("--pod <number>", "play only this pod of the seed, and print its timeline", wholeNumber(0, 1e9))
    .addOption(new Option("--faults", "put past faults back, and say when each is caught").conflicts("pod"))
    .option("--workers <count>", "how many processes play", wholeNumber(1, 64), Math.min(availableParallelism(), 4))
    .action(main),
);
