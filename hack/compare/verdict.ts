import type { Outcome } from "../jobgen/outcome.ts";
import { cancelledEarly, crashes, interrupted, type Recipe, succeeds } from "../jobgen/recipe.ts";
import { attemptsDue, type Harm, harmsOf } from "./harms.ts";
import { type Limit, limits, namesCure } from "./limits.ts";
import { sharedFates } from "./shared-fates.ts";

export type Verdict =
  | { kind: "same" }
  /** The Job did not go as planned even without the annotation, so there is nothing to compare with. */
  | { kind: "inconclusive" }
  /** It hangs or fails in just the way that its twin does. */
  | { kind: "shared"; causes: string[] }
  | { kind: "limit"; causes: string[] }
  | { kind: "finding"; harms: Harm[] };

/** Compares a Job's outcome with its twin's, which had no annotation. */
export function verdictOf(recipe: Recipe, without: Outcome, annotated: Outcome): Verdict {
  if (!wentAsPlanned(recipe, without)) return { kind: "inconclusive" };
  const harms = harmsOf(recipe, without, annotated);
  if (harms.length === 0) return { kind: "same" };
  const shared = explaining(harms, sharedFates).filter((fate) => fate.applies(recipe, without, annotated));
  const own = unexplained(harms, shared);
  if (own.length === 0) return { kind: "shared", causes: shared.map(({ name }) => name) };
  const met = explaining(own, limitsFor(recipe)).filter((limit) => limit.applies(recipe, annotated));
  const left = unexplained(own, met);
  if (left.length > 0) return { kind: "finding", harms: left };
  if (met.some((limit) => limit.isVisible(recipe, annotated)) && !namesCure(annotated))
    return { kind: "finding", harms: ["no cure named"] };
  return { kind: "limit", causes: met.map(({ name }) => name) };
}

/** Whether a limit or a shared fate says that the Job will stay as it is. */
export function staysAsItIs(recipe: Recipe, without: Outcome, annotated: Outcome): boolean {
  return (
    explaining(["never ends"], sharedFates).some((fate) => fate.applies(recipe, without, annotated)) ||
    explaining(["never ends"], limitsFor(recipe)).some((limit) => limit.applies(recipe, annotated))
  );
}

const limitsFor = ({ strategy }: Recipe): Limit[] => (strategy === "watch" ? [] : limits);

function explaining<T extends { explains: Harm[] }>(harms: Harm[], causes: T[]): T[] {
  return causes.filter(({ explains }) => explains.some((harm) => harms.includes(harm)));
}

function unexplained(harms: Harm[], causes: { explains: Harm[] }[]): Harm[] {
  return harms.filter((harm) => !causes.some(({ explains }) => explains.includes(harm)));
}

function wentAsPlanned(recipe: Recipe, without: Outcome): boolean {
  const { ending, failures, policy, init, sidecars } = recipe;
  if (!without.settled || without.refusal || without.unready) return false;
  if (without.attempts.length === 0) return init === "stuck";
  const whole = without.attempts.slice(0, attemptsDue(recipe, without).whole);
  if (whole.some(({ missed }) => missed.length > 0) || lacksItsStop(recipe, without)) return false;
  if (!succeeds(ending)) return without.work === 0 && without.attempts.length >= (ending === "fails" ? failures : 1);
  const attempts = ending === "evicted" ? 2 : failures + 1;
  const mayFail = policy === "Never" && sidecars.some(({ behaviour }) => crashes(behaviour));
  return without.work === 1 && without.attempts.length === attempts && (mayFail || without.condition !== "Failed");
}

/**
 * Whether the first attempt's journal lacks a part of its stop. On an overloaded node, a short grace period can be over
 * before the runtime has started a preStop hook, and an evicted pod's successor can start before it is signalled.
 */
function lacksItsStop({ ending, primary, graceSeconds, sharesProcesses }: Recipe, { attempts }: Outcome): boolean {
  if (!interrupted(ending) || cancelledEarly(ending)) return false;
  const due = {
    TERM: primary.onTerm !== "has no handler",
    preStop: graceSeconds > 0 && primary.preStop === "exec",
    USR1: graceSeconds > 0 && primary.preStop === "signals PID 1" && !sharesProcesses,
  };
  return Object.entries(due).some(([signal, isDue]) => isDue && !attempts[0]?.signals.includes(signal));
}
