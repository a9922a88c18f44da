import { fork } from "node:child_process";
import { once } from "node:events";
import https from "node:https";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { pathOf } from "../../src/kube/paths.ts";
import { certificateSecret, operatorNamespace } from "../../src/names.ts";
import { api, metric } from "../cluster/api.ts";
import { inNamespace } from "../lib/scratch-namespace.ts";
import { createJob, createPods, deleteAll, shapeOf } from "./idle-pods.ts";
import { caughtUp, type Operator, start } from "./measured-operator.ts";
import { printTable, quantile, spread, type Target } from "./report.ts";
import { reportingStolenTime } from "./stolen-time.ts";

const [perSecond, turnSeconds] = [200, 5];

function caller(agent: https.Agent, port: number, body: string): () => Promise<string> {
  return async () => {
    const request = https.request({ host: "127.0.0.1", port, path: "/mutate", method: "POST", agent }).end(body);
    const answer = await text((await once(request, "response"))[0]);
    if (!answer.includes('"patch"')) throw new Error(`the pod was not injected: ${answer}`);
    return answer;
  };
}

/** Requests go out on schedule whether or not earlier ones are back, and a late start counts as latency. */
async function latencies(call: () => Promise<unknown>): Promise<number[]> {
  const began = performance.now();
  const calls: Promise<number>[] = [];
  for (let n = 0; n < perSecond * turnSeconds; n++) {
    const due = began + (n * 1000) / perSecond;
    const early = due - performance.now();
    if (early > 0) await sleep(early);
    const from = Math.min(due, performance.now());
    calls.push(call().then(() => performance.now() - from));
  }
  return Promise.all(calls);
}

/** The p99 of all the warm turns, in milliseconds. */
interface Latency {
  tandem: number;
  control: number;
}

/** Loads the operator and an empty server in turns. `state` says what else the operator holds. */
async function loadWebhook(operator: Operator, namespace: string, state: string, turns: number): Promise<Latency> {
  const object = await createJob(namespace, `admitted-${Date.now()}`, shapeOf(0));
  const body = JSON.stringify({ request: { uid: "1", kind: { kind: "Pod" }, operation: "CREATE", namespace, object } });
  const { data } = await api().get<{ data: Record<string, string> }>(
    pathOf("secrets", operatorNamespace, certificateSecret),
  );
  const [ca, cert, key] = ["ca.crt", "tls.crt", "tls.key"].map((name) => atob(data[name] ?? ""));
  const agent = new https.Agent({ ca, servername: "tandem.tandem-system.svc", keepAlive: true });
  const empty = fork(join(import.meta.dirname, "empty-server.ts"));
  const runs = { empty: [] as number[][], tandem: [] as number[][] };
  const cpuSeconds = async (): Promise<number> => metric(await operator.metrics(), "process_cpu_seconds_total");
  const cpuBefore = await cpuSeconds();
  try {
    const callTandem = caller(agent, operator.ports.webhook, body);
    empty.send({ cert, key, answer: await callTandem() });
    const callEmpty = caller(agent, (await once(empty, "message"))[0], body);
    // The empty server goes first, so that tandem's first turn meets a load generator that is warm.
    for (let turn = 0; turn <= turns; turn++) {
      runs.empty.push(await latencies(callEmpty));
      runs.tandem.push(await latencies(callTandem));
    }
  } finally {
    agent.destroy();
    empty.disconnect();
  }
  const cpuMs = (((await cpuSeconds()) - cpuBefore) * 1000) / runs.tandem.flat().length;
  printTable(
    [
      `${turns} turns of ${turnSeconds} s, ms`,
      "p50 of a turn",
      "p99 of a turn",
      "p99 of all",
      "p99 of a cold turn before them",
    ],
    [
      [`tandem, ${state}`, ...summary(runs.tandem)],
      ["an empty HTTPS server", ...summary(runs.empty)],
    ],
  );
  console.log(`\nAn admission took ${cpuMs.toFixed(2)} ms of CPU.`);
  return { tandem: warmP99(runs.tandem), control: warmP99(runs.empty) };
}

const warmP99 = (runs: number[][]): number => quantile(runs.slice(1).flat(), 0.99);

function summary(runs: number[][]): string[] {
  const [cold = [], ...warm] = runs;
  const byTurn = (q: number): number[] => warm.map((run) => quantile(run, q));
  return [spread(byTurn(0.5), 1), spread(byTurn(0.99), 1), warmP99(runs).toFixed(1), quantile(cold, 0.99).toFixed(1)];
}

export function benchWebhook(turns = 12): Promise<Target[]> {
  return inNamespace("bench-webhook", async (namespace) => {
    // A higher rate only shortens the wait for events to be sent.
    const operator = await start(namespace, "--api-rate=1000");
    const measure = (state: string): Promise<Latency> =>
      reportingStolenTime(() => loadWebhook(operator, namespace, state, turns));
    try {
      const empty = await measure("no pods");
      // A larger heap takes longer to collect.
      await createPods(namespace, { jobs: 5000, each: 1, managed: true });
      await caughtUp(operator, 5000);
      const full = await measure("5,000 pods");
      return [
        { name: "Webhook p99, no pods, ms", value: empty.tandem, atMost: 10 },
        { name: "Webhook p99, 5,000 pods / its control", value: full.tandem / full.control, atMost: 2 },
      ];
    } finally {
      await operator.stop();
      await deleteAll(namespace);
    }
  });
}
