import * as make from "../lib/workloads.ts";
import { variants } from "./jobs.ts";
import type { Target } from "./report.ts";
import { type Build, timeJobs } from "./rounds.ts";

const sidecar = make.shell("s", `trap 'echo got USR1; exit 0' USR1; ${make.answersTerm(0)}`);

/** The sidecar comes first, as in both kinds that these are compared with. */
const watched =
  (options: Record<string, string>): Build =>
  (p, name) =>
    make.job({ name, tandem: { sidecars: "s", strategy: "watch", ...options }, containers: [sidecar, p] });

const kinds = {
  control: variants.control,
  native: variants.native,
  // After good work in a Never pod, only a signal that the user chose is safe.
  "watch, stand-in": watched({}),
  "watch, signal": watched({ signal: "USR1" }),
};

export async function benchWatch(rounds = 9): Promise<Target[]> {
  const timings = await timeJobs(kinds, rounds);
  timings.print({ start: "Creation to work, s", tail: "Tail, s", signal: "Exit to signal, ms" });
  return (["watch, stand-in", "watch, signal"] as const).flatMap((route) => [
    ...(["control", "native"] as const).map((base) => ({
      name: `Start, ${route} / ${base}`,
      value: timings.median(route, "start") / timings.median(base, "start"),
      atMost: 1.05,
    })),
    {
      name: `Tail, ${route} / native`,
      value: timings.median(route, "tail") / timings.median("native", "tail"),
      atMost: 2,
    },
  ]);
}
