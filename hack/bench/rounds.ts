import { uptime } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import type { Container } from "../../src/api/objects.ts";
import { inNamespace } from "../lib/scratch-namespace.ts";
import * as make from "../lib/workloads.ts";
import { median, printTable, spread } from "./report.ts";
import { jobTimer, type Timeline } from "./timeline.ts";

/** Times Jobs of several kinds, one at a time and in turns. */

export type Build = (primary: Container, name: string) => make.JobManifest;

const figures = {
  start: (t) => (t.workBegan - t.created) / 1000,
  unseen: (t) => (t.exitSeen - t.workEnded) / 1000,
  ending: (t) => (t.succeeded - t.exitSeen) / 1000,
  tail: (t) => (t.succeeded - t.workEnded) / 1000,
  overhead: (t) => (t.succeeded - t.created - (t.workEnded - t.workBegan)) / 1000,
  signal: (t) => t.signalled && t.signalled - t.workEnded,
} satisfies Record<string, (timeline: Timeline) => number | undefined>;

export type Figure = keyof typeof figures;

/** Works for 0.4 to 1.4 s, and ends at the same point of the second as the given time, however late it has started. */
function primaryEndingInStepWith(unixMs: number): Container {
  const offset = (uptime() + (unixMs - Date.now()) / 1000 - 0.4) % 1;
  const seconds = `awk '{ print 1.4 - ($1 - ${offset.toFixed(3)}) % 1 }' /proc/uptime`;
  return make.shell("p", `echo start; sleep \`${seconds}\`; echo end`);
}

/**
 * The kubelet looks at its containers once a second, and a Job ends just after such a look. Left to chance, the wait for
 * the next look would drown the differences. So over the rounds, each kind's creation and exit sweep that second evenly.
 */
async function runRounds(
  namespace: string,
  variants: Record<string, Build>,
  rounds: number,
): Promise<Map<string, Timeline[]>> {
  const stop = new AbortController();
  const time = jobTimer(namespace, stop.signal);
  const timelines = new Map(Object.keys(variants).map((variant) => [variant, [] as Timeline[]]));
  // A stride near the golden section pairs early and late creations with early and late exits.
  let stride = Math.ceil(rounds * 0.38);
  while (commonDivisor(stride, rounds) > 1) stride++;
  let lastEnd = Date.now();
  try {
    for (let round = 0; round < rounds; round++) {
      console.error(`  round ${round + 1} of ${rounds}`);
      for (const [index, [variant, build]] of Object.entries(variants).entries()) {
        const [creationPhase, exitPhase] = [round / rounds, ((round * stride) % rounds) / rounds];
        await sleep(Math.max(lastEnd + 1000 * (1.3 + creationPhase) - Date.now(), 0));
        const timeline = await time(
          build(primaryEndingInStepWith(lastEnd + 1000 * exitPhase), `job-${round}-${index}`),
        );
        timelines.get(variant)?.push(timeline);
        lastEnd = timeline.succeeded;
      }
    }
    return timelines;
  } finally {
    stop.abort();
  }
}

const commonDivisor = (a: number, b: number): number => (b === 0 ? a : commonDivisor(b, a % b));

export interface Timings<Variant> {
  median(variant: Variant, figure: Figure): number;
  /** A table with a row for each kind, and these columns. */
  print(columns: Partial<Record<Figure, string>>): void;
}

export async function timeJobs<Variant extends string>(
  variants: Record<Variant, Build>,
  rounds: number,
): Promise<Timings<Variant>> {
  const timelines = await inNamespace("bench-jobs", (namespace) => runRounds(namespace, variants, rounds));
  const of = (variant: string, figure: Figure): number[] =>
    timelines.get(variant)?.flatMap((t) => figures[figure](t) ?? []) ?? [];
  return {
    median: (variant, figure) => median(of(variant, figure)),
    print: (columns) =>
      printTable(
        [`${rounds} Jobs each`, ...Object.values(columns)],
        Object.keys(variants).map((variant) => [
          variant,
          ...Object.keys(columns).map((figure) => spread(of(variant, figure as Figure), figure === "signal" ? 1 : 2)),
        ]),
      ),
  };
}
