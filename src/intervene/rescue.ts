import { jobHasEnded, timeOf } from "../api/objects.ts";
import { agentImageStarts, ephemeralStatus, isStandIn } from "../observe/agent-image.ts";
import { startErrorCode } from "../observe/exit-codes.ts";
import { blocksPrimary, mayIdle, neverStarted, primaryHasStarted, turnBeganAt } from "../observe/initializing.ts";
import { statusIsCurrentAt } from "../observe/late-status.ts";
import { type Method, stepsTaken, wasRescued } from "../observe/rescue-journal.ts";
import {
  hasEnded,
  isFatal,
  isTerminating,
  type Run,
  type Sidecar,
  wasFailed,
  wouldRepeatWork,
} from "../observe/run.ts";
import { slackMs, stopBeganAt } from "../observe/sidecar-exits.ts";
import { stopTimeMs } from "../plan/order.ts";
import { restartsOn } from "../plan/restarts.ts";
import { acceptsStandIn } from "../plan/stand-in.ts";
import { isUnderWatch } from "../plan/strategy.ts";
import { storedRelay } from "./relay.ts";
import { rescueContainerName, rescueUser } from "./rescue-patches.ts";

/**
 * How the operator ends a sidecar from outside, under watch or as a rescue.
 * Each step is recorded on the pod with its time, then taken, and given up when its time runs out.
 * So a step that the cluster refuses escalates like one that has no effect, and another leader can carry on.
 */

export type RescueStep = { sidecar: Sidecar } & (
  | { kind: "wait"; until: number }
  /** A stand-in is next, and the agent's image has yet to start in this pod. */
  | { kind: "check" }
  | { kind: "begin"; method: Method }
  | { kind: "underWay"; method: Method; until: number }
  /** An idle stand-in has let the primary start, so the sidecar gets its own image back. */
  | { kind: "restore"; image: string }
  | { kind: "stuck"; tried: Method[] }
);

const longestBackOffMs = 300_000;

/** `sparing` prefers the method that costs the fewest restarts. */
export function rescueSteps(run: Run, now: number, sparing = false): RescueStep[] {
  const { pod } = run;
  if (hasEnded(pod) || isTerminating(pod) || wasFailed(pod) || jobHasEnded(run.job)) return [];
  const steps: RescueStep[] = [];
  // The plan lists a sidecar before those that it has to outlast.
  for (const sidecar of run.sidecars.toReversed()) {
    const { image } = stepsTaken(pod, sidecar.name);
    if (image !== undefined && primaryHasStarted(run)) {
      if (!run.outcome && isStandIn(run, sidecar)) steps.unshift({ sidecar, kind: "restore", image });
      continue;
    }
    const dueAt = sidecar.endedBy === "kubelet" ? startDueAt(run, sidecar) : stopDueAt(run, sidecar, steps);
    if (dueAt === undefined) continue;
    const early = dueAt > now && !wasRescued(pod, sidecar.name);
    steps.unshift(early ? { sidecar, kind: "wait", until: dueAt } : nextStep(run, sidecar, now, sparing));
  }
  return steps;
}

function startDueAt(run: Run, sidecar: Sidecar): number | undefined {
  // A sidecar that arrived native holds the primary without tandem too, and a startup probe there may rightly take long.
  const isOwnAffair = sidecar.plan.arrivedNative && sidecar.status?.state?.running;
  if (!blocksPrimary(run, sidecar) || isOwnAffair) return undefined;
  // A startup probe gets its time from the container's first start, which an image pull may have delayed.
  const startedAt = sidecar.exits.length === 0 ? runningSince(sidecar) : 0;
  const overdueAt = Math.max(turnBeganAt(run.pod, sidecar), startedAt) + run.plan.startTimeoutMs;
  return Math.max(overdueAt, statusIsCurrentAt(run));
}

function runningSince({ status }: Sidecar): number {
  return timeOf(status?.state?.running?.startedAt) ?? 0;
}

/** Only once the primaries have ended for good: until then a retry may need the sidecar. */
function stopDueAt(run: Run, sidecar: Sidecar, ofLater: RescueStep[]): number | undefined {
  const { outcome } = run;
  if (!outcome || sidecar.final) return undefined;
  if (wouldRepeatWork(run)) return 0;
  // Its failure to start is to fail the pod, which a stand-in would hide.
  if (neverStarted(sidecar)) return isFatal(run, sidecar) && outcome.code === 0 ? undefined : 0;
  if (keepsRestarting(run, sidecar)) return 0;
  if (sidecar.endedBy === "nobody") return outcome.at + sidecar.plan.delayMs;
  if (sidecar.endedBy === "operator") return turnUnderWatch(run, sidecar, ofLater);
  return agentIsOverdueAt(run, sidecar);
}

function agentIsOverdueAt(run: Run, sidecar: Sidecar): number {
  const backingOff = sidecar.status?.state?.waiting?.reason === "CrashLoopBackOff" ? longestBackOffMs : 0;
  const toldAt = Math.max(run.outcome?.at ?? 0, runningSince(sidecar), storedRelay(run.pod)?.at ?? 0);
  return toldAt + backingOff + stopTimeMs(sidecar.plan, run.plan.sidecars) + slackMs;
}

function turnUnderWatch(run: Run, sidecar: Sidecar, ofLater: RescueStep[]): number | undefined {
  const { status, plan, exits } = sidecar;
  const outlasts = (other: Sidecar): boolean =>
    other.endedBy !== "kubelet" &&
    (!other.plan.stopsLast ||
      (other.endedBy === "operator" && run.sidecars.indexOf(other) > run.sidecars.indexOf(sidecar)));
  const earlier = plan.stopsLast ? run.sidecars.filter(outlasts) : [];
  const isStuck = (other: Sidecar): boolean => ofLater.some((step) => step.sidecar === other && step.kind === "stuck");
  if (earlier.some((other) => !other.final && !isStuck(other) && !neverStarted(other))) return undefined;
  const turnAt = Math.max(run.outcome?.at ?? 0, runningSince(sidecar), ...earlier.map(({ final }) => final?.at ?? 0));
  // One whose image is still being pulled gets its chance to run.
  if (status?.state?.waiting && exits.length === 0) return turnAt + run.plan.startTimeoutMs;
  // The times in a status are rounded down to the second.
  return plan.delayMs > 0 ? turnAt + plan.delayMs + 1000 : 0;
}

/** A pkill sidecar that answers the stop with a failure is restarted, stopped again, and so on. */
export function keepsRestarting({ outcome }: Run, { plan, exits, endedBy }: Sidecar): boolean {
  const last = exits.at(-1);
  if (!outcome || !last || endedBy !== "agent" || plan.strategy !== "pkill") return false;
  return restartsOn(plan, last.exitCode) && ((last.agent.stopped && !last.agent.forRetry) || last.at > outcome.at);
}

function nextStep(run: Run, sidecar: Sidecar, now: number, sparing: boolean): RescueStep {
  const taken = stepsTaken(run.pod, sidecar.name);
  const tried = (["signal", "standIn"] as const).filter((method) => taken[method] !== undefined);
  for (const method of tried) {
    const until = givenUpAt(run, sidecar, method, taken[method] ?? 0);
    if (until > now) return checkFirst(run, { sidecar, kind: "underWay", method, until });
  }
  const method = methodsFor(run, sidecar, sparing).find((candidate) => !tried.includes(candidate));
  return method ? checkFirst(run, { sidecar, kind: "begin", method }) : { sidecar, kind: "stuck", tried };
}

function checkFirst(run: Run, step: RescueStep & { method: Method }): RescueStep {
  const { sidecar, method } = step;
  if (method !== "standIn" || isStandIn(run, sidecar) || agentImageStarts(run, sidecar)) return step;
  // A sidecar that is killed and not replaced does no harm here. One that never ran would only stay waiting.
  return mayFail(run, sidecar) && sidecar.status?.state?.running ? step : { sidecar, kind: "check" };
}

/** The pod fails anyway, and the kubelet would not restart a stand-in that cannot start. */
function mayFail({ outcome }: Run, { plan }: Sidecar): boolean {
  return Boolean(outcome?.code) && !restartsOn(plan, startErrorCode);
}

function givenUpAt(run: Run, sidecar: Sidecar, method: Method, beganAt: number): number {
  const { pod, plan } = run;
  const since = sidecar.exits.filter(({ at }) => at >= (stopBeganAt(run, sidecar) ?? beganAt));
  if (method === "standIn") {
    // One failure to start may still be the real image's.
    const failsToo = isStandIn(run, sidecar) && since.filter(({ reason }) => reason === "StartError").length > 1;
    return failsToo ? 0 : beganAt + plan.podGraceMs + slackMs;
  }
  // It has answered the signal with a failure, and is restarted.
  if (since.length > 0) return 0;
  const helper = ephemeralStatus(pod, rescueContainerName(sidecar.name));
  const helperEndedAt = timeOf(helper?.state?.terminated?.finishedAt);
  // The sidecar's own exit may be reported a moment after the helper's.
  return Math.min(beganAt + sidecar.plan.graceMs + slackMs, (helperEndedAt ?? Number.POSITIVE_INFINITY) + 3000);
}

/** Gentlest first, unless only a stand-in can give the right outcome. */
function methodsFor(run: Run, sidecar: Sidecar, sparing: boolean): Method[] {
  if (!run.outcome) return mayIdle(run, sidecar) ? ["standIn"] : [];
  if (wouldRepeatWork(run)) return [];
  const { container, status } = sidecar;
  const standInWorks = acceptsStandIn(container) || mayFail(run, sidecar);
  const signalWorks =
    Boolean(status?.state?.running) && rescueUser(run.pod, sidecar) !== undefined && !keepsRestarting(run, sidecar);
  const order = isUnderWatch(sidecar.plan) ? orderUnderWatch(run, sidecar, standInWorks) : orderOfRescue(run, sidecar);
  const preferred = sparing ? order.toSorted((a, b) => Number(a === "signal") - Number(b === "signal")) : order;
  return preferred.filter((method) => (method === "signal" ? signalWorks : standInWorks));
}

/** Under Never, a sidecar that answers with 143 fails the pod for good. */
export function answerMayFailWork({ outcome }: Run, { plan }: Sidecar): boolean {
  return outcome?.code === 0 && !restartsOn(plan, 143);
}

/** A signal or a quit request that the user chose is trusted. */
function orderOfRescue(run: Run, sidecar: Sidecar): Method[] {
  const { signal, quit } = sidecar.plan;
  return answerMayFailWork(run, sidecar) && signal === undefined && !quit
    ? ["standIn", "signal"]
    : ["signal", "standIn"];
}

/** Watch sends no signal that could fail good work, even if the pod then stays. */
function orderUnderWatch(run: Run, sidecar: Sidecar, standInWorks: boolean): Method[] {
  const { answersWithZero, preStop } = sidecar.plan;
  if (restartsOn(sidecar.plan, 0)) return [];
  if (answersWithZero) return ["signal", "standIn"];
  // With no stand-in to follow, a sidecar that answers with a failure would be restarted and never end.
  if (answerMayFailWork(run, sidecar) || (run.outcome?.code === 0 && !standInWorks)) return ["standIn"];
  // Only the kubelet can run an exec hook.
  return preStop?.exec ? ["standIn", "signal"] : ["signal", "standIn"];
}

/** Whether ending this sidecar may restart it. Those restarts are not the primary's, and must not fail the Job. */
export function costsRestarts(run: Run, sidecar: Sidecar, steps: RescueStep[]): boolean {
  const running = Boolean(sidecar.status?.state?.running);
  if (sidecar.endedBy === "kubelet" || (sidecar.exits.length === 0 && !running)) return false;
  const rescuing = steps.some(
    (step) => step.sidecar === sidecar && (step.kind === "begin" || step.kind === "underWay"),
  );
  const down = !sidecar.final && !running;
  return rescuing || (run.outcome?.code === 0 && (down || keepsRestarting(run, sidecar)));
}
