import { type Batch, runBatch } from "../jobgen/batch.ts";
import { describeTrial, saveManifests } from "../jobgen/describe-trial.ts";
import { draw } from "../jobgen/draw.ts";
import { inLab, type Lab } from "../jobgen/lab.ts";
import type { manifestOf } from "../jobgen/manifest.ts";
import type { Outcome } from "../jobgen/outcome.ts";
import type { Recipe } from "../jobgen/recipe.ts";
import { Trial } from "../jobgen/trial.ts";
import { until } from "../lib/process.ts";
import { staysAsItIs, type Verdict, verdictOf } from "./verdict.ts";

export interface Result {
  index: number;
  verdict: Verdict;
  /** All that is needed to look into a finding or an inconclusive case. */
  report?: string;
}

export interface Comparison extends Batch {
  /** How long a Job may make no progress, in seconds. */
  timeout: number;
  strategy?: "watch";
}

const eventsWithinMs = 20_000;

/** Runs each Job with and without the annotation, and prints each report as it comes. */
export async function compare(comparison: Comparison): Promise<{ results: Result[]; seconds: number }> {
  const { seed, strategy, timeout } = comparison;
  const results: Result[] = [];
  const { seconds } = await inLab("compare", (lab) =>
    runBatch(
      comparison,
      async (index) => {
        const result = await comparePair(lab, draw(seed, index, strategy), timeout);
        const again = `npm run compare -- ${strategy ? `--strategy ${strategy} ` : ""}--seed ${seed} --only ${index}`;
        if (result.report) console.log(`\n${again}\n${result.report}\n`);
        results.push(result);
      },
      () => summary(results),
    ),
  );
  return { results: results.toSorted((a, b) => a.index - b.index), seconds };
}

export function summary(results: Result[]): string {
  const count = (kind: Verdict["kind"]): number => results.filter(({ verdict }) => verdict.kind === kind).length;
  return `${count("same")} the same, ${count("shared")} as bad as the twin, ${count("limit")} at a stated limit, ${count("inconclusive")} inconclusive, ${count("finding")} with harm`;
}

/** `build` can put a kept manifest in the place of the recipe's own. */
export async function comparePair(
  lab: Lab,
  recipe: Recipe,
  timeoutSeconds: number,
  build?: typeof manifestOf,
): Promise<Result> {
  const { index } = recipe;
  const [twin, trial] = [new Trial(lab, recipe, false, build), new Trial(lab, recipe, true, build)];
  const timeoutMs = timeoutSeconds * 1000;
  let twinsEnd: Outcome | undefined;
  const stalled = (outcome: Outcome): boolean => twinsEnd !== undefined && staysAsItIs(recipe, twinsEnd, outcome);
  const [without, atEnd] = await Promise.all([
    twin
      .run({ timeoutMs })
      .then((outcome) => (twinsEnd = outcome))
      .finally(() => twin.discard()),
    trial.run({ timeoutMs, stalled }),
  ]);
  try {
    const annotated = await withLateEvents(trial, atEnd, (outcome) => verdictOf(recipe, without, outcome));
    const verdict = verdictOf(recipe, without, annotated);
    if (verdict.kind !== "finding" && verdict.kind !== "inconclusive") return { index, verdict };
    const report = [
      verdict.kind === "finding" ? `HARM: ${verdict.harms.join(", ")}` : "INCONCLUSIVE",
      `manifests: ${saveManifests(`pair-${index}`, [twin, trial])}`,
      `recipe: ${JSON.stringify(recipe)}`,
      await describeTrial(twin, without),
      await describeTrial(trial, annotated),
    ];
    return { index, verdict, report: report.join("\n") };
  } finally {
    await trial.discard();
  }
}

/** An event can come after the end of its Job. */
async function withLateEvents(trial: Trial, atEnd: Outcome, judge: (outcome: Outcome) => Verdict): Promise<Outcome> {
  const latest = (): Outcome => {
    const { reasons, warnings } = trial.outcome();
    return { ...atEnd, reasons, warnings };
  };
  const lacksEvent = (verdict: Verdict): boolean =>
    verdict.kind === "finding" &&
    verdict.harms.some((harm) => harm === "no cure named" || harm === "failed in silence");
  // The verdict says so if it never comes.
  await until("an event", () => !lacksEvent(judge(latest())), eventsWithinMs, 250).catch(() => {});
  return latest();
}
