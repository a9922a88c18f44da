import { z } from "zod";
import type { Pod } from "../api/objects.ts";
import { jobHasEnded } from "../api/objects.ts";
import { domain, failedAnnotation } from "../names.ts";
import { describeCode } from "../observe/exit-codes.ts";
import { blocksPrimary, cannotPull, describeState, neverStarted, turnBeganAt } from "../observe/initializing.ts";
import { statusIsCurrentAt } from "../observe/late-status.ts";
import { hasEnded, isFatal, isTerminating, type Run, type Sidecar } from "../observe/run.ts";
import { failedByItself } from "../observe/sidecar-exits.ts";
import { isMadeNative } from "../plan/format.ts";
import { restartsOn } from "../plan/restarts.ts";
import { formatDuration, parseJson } from "../text.ts";
import { confirmedAt } from "./confirmation.ts";
import { describeMissedDeadline, mayFailAt, refusedWork, startDeadlineAt } from "./deadline.ts";

/** When the controller fails a pod. It lowers the pod's activeDeadlineSeconds, and the kubelet stops every container. */

const podFailure = z.object({
  reason: z.enum(["StartDeadlineExceeded", "SidecarFailed", "SidecarRescued"]),
  message: z.string(),
  at: z.number(),
});
export type PodFailure = z.infer<typeof podFailure>;

interface NextFailure {
  failure?: PodFailure;
  overdue?: boolean;
  wakeAt?: number;
}

export const podFailureKey = "/pod";

// A Secret is often a little late, and a pod that is failed does not get it.
const leastPatienceMs = 30_000;

/** It is stored with the change that fails the pod, since the containers' states are gone afterwards. */
function storedFailure(pod: Pod): PodFailure | undefined {
  const text = pod.metadata?.annotations?.[failedAnnotation];
  return text === undefined ? undefined : podFailure.safeParse(parseJson(text)).data;
}

/** `stuck` are the sidecars for which no step of a rescue is left. */
export function nextFailure(run: Run, stuck: Sidecar[], now: number): NextFailure {
  const { pod } = run;
  if (hasEnded(pod) || isTerminating(pod) || jobHasEnded(run.job) || storedFailure(pod)) return {};
  const [first] = [
    ...missedDeadline(run),
    ...run.sidecars.filter((sidecar) => isFatal(run, sidecar)).flatMap((sidecar) => fatalSidecar(run, sidecar)),
    ...stuck.flatMap((sidecar) => (run.outcome ? lingersAfterFailure(run, sidecar) : holdsForEver(run, sidecar))),
  ]
    // One that is due at once rests on what the status shows. One with a time rests on what it does not show yet.
    .map((failure) => (failure.at > 0 ? { ...failure, at: Math.max(failure.at, statusIsCurrentAt(run)) } : failure))
    .toSorted((a, b) => a.at - b.at);
  if (!first) return {};
  const at = first.at > 0 && first.at <= now ? confirmedAt(run, now) : first.at;
  if (at === "ask") return { overdue: true };
  return at !== undefined && at <= now ? { failure: { ...first, at: now } } : { wakeAt: at };
}

/** The failure to report. Under Never, the agent's refusal can end the pod before the controller acts. */
export function failureOf(run: Run): (Omit<PodFailure, "at"> & { at?: number }) | undefined {
  const refusal = hasEnded(run.pod) && refusedWork(run) ? missedDeadline(run)[0] : undefined;
  return storedFailure(run.pod) ?? (refusal && { ...refusal, at: startDeadlineAt(run) });
}

function missedDeadline(run: Run): PodFailure[] {
  const deadline = startDeadlineAt(run);
  if (deadline === undefined) return [];
  const at = refusedWork(run) ? 0 : mayFailAt(run, deadline);
  return at === undefined ? [] : [{ reason: "StartDeadlineExceeded", message: describeMissedDeadline(run), at }];
}

function fatalSidecar(run: Run, sidecar: Sidecar): PodFailure[] {
  const { name, status, plan, exits, endedBy } = sidecar;
  const fail = (what: string, at: number): PodFailure[] => [
    {
      reason: "SidecarFailed",
      message: `${name} ${what}, and ${domain}/on-sidecar-failure is fail, so the pod is failed.`,
      at,
    },
  ];
  if (status && neverStarted(sidecar)) {
    const at = patienceEndsAt(run, sidecar);
    return at === undefined ? [] : fail(`never ran: it ${describeState(status)}`, at);
  }
  if (run.outcome?.code) return [];
  // Wrapped primaries hear of it from the sidecar's agent, and end with its code.
  if (endedBy === "agent" && run.primaries.every((p) => p.plan.wrapped)) return [];
  const failed = exits.find((exit) => failedByItself(run, sidecar, exit) && !restartsOn(plan, exit.exitCode));
  const failsPodAnyway = run.outcome !== undefined && endedBy !== "kubelet";
  return failed && !failsPodAnyway ? fail(`failed with code ${describeCode(failed)}`, 0) : [];
}

/** For a sidecar that has to run and has not. A wrapped primary gives up on it too, and may be the first to. */
function patienceEndsAt({ pod, plan, outcome, primaries }: Run, sidecar: Sidecar): number | undefined {
  if (outcome?.code) {
    return primaries.some(({ final }) => final?.agent.unmetWait?.sidecars.includes(sidecar.name)) ? 0 : undefined;
  }
  return plan.waitsUntilDeadline && !outcome ? undefined : turnBeganAt(pod, sidecar) + plan.startTimeoutMs;
}

/** No stand-in can let the primary start. The pod is failed only where it could have ended without tandem. */
function holdsForEver(run: Run, sidecar: Sidecar): PodFailure[] {
  const { pod, plan } = run;
  const { name, status, exits } = sidecar;
  if (!status || !isMadeNative(sidecar.plan) || !blocksPrimary(run, sidecar) || plan.startDeadlineMs) return [];
  const last = exits.at(-1);
  const failedForGood = last !== undefined && last.exitCode !== 0 && !restartsOn(sidecar.plan, last.exitCode);
  // A primary that is retried uses up backoffLimit, even while a sidecar waits.
  const lacksItsOwn = neverStarted(sidecar) && (cannotPull(status) || sidecar.plan.needsOwnConfig);
  if (!failedForGood && !(lacksItsOwn && pod.spec.restartPolicy === "OnFailure")) return [];
  const waitMs = Math.max(plan.startTimeoutMs, failedForGood ? 0 : leastPatienceMs);
  const message = `The pod is failed, because ${name}, which tandem made native, has held the primary back for ${formatDuration(waitMs)}: it ${describeState(status)}. With strategy.${domain}/${name}: watch, the primary starts without it.`;
  return [{ reason: "StartDeadlineExceeded", message, at: turnBeganAt(pod, sidecar) + waitMs }];
}

function lingersAfterFailure({ pod, outcome, sidecars }: Run, { name }: Sidecar): PodFailure[] {
  const othersRun = pod.status?.containerStatuses?.some(
    (s) => !s.state?.terminated && !sidecars.some((c) => c.name === s.name),
  );
  if (!outcome?.code || othersRun) return [];
  const message = `The primary failed with code ${outcome.code}, and nothing else could end ${name}, so the pod is failed.`;
  return [{ reason: "SidecarRescued", message, at: 0 }];
}
