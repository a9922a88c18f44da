import { timeOf } from "../api/objects.ts";
import { isStandIn } from "./agent-image.ts";
import { codeWasLost } from "./exit-codes.ts";
import { stepsTaken } from "./rescue-journal.ts";
import { type Exit, hasEnded, isTerminating, type Run, type Sidecar, wasFailed } from "./run.ts";

/** What each exit of a sidecar was: its own failure, its answer to a stop, or a stand-in's. */

export const sigkillCode = 137;
// The codes of HUP, INT, QUIT, USR1, USR2, TERM and WINCH, which images name as their stop signal.
const stopSignalCodes = [129, 130, 131, 138, 140, 143, 156];
// For the kubelet to act and report, on a busy node.
export const slackMs = 30_000;

/** The stand-in says so itself, but for that of an older agent image. */
export function isStandInExit(run: Run, sidecar: Sidecar, exit: Exit): boolean {
  const swapped = stepsTaken(run.pod, sidecar.name).standIn !== undefined && isStandIn(run, sidecar);
  return exit.agent.standIn || (swapped && exit === sidecar.final);
}

/** The kubelet makes one up for a container that it never started. */
export function realExits(run: Run, sidecar: Sidecar): Exit[] {
  return sidecar.exits.filter((exit) => !isStandInExit(run, sidecar, exit) && exit.reason !== "ContainerStatusUnknown");
}

/** When the operator began to stop it. Exits are timed in whole seconds. */
export function stopBeganAt({ pod }: Run, { name }: Sidecar): number | undefined {
  const { signal, standIn } = stepsTaken(pod, name);
  const times = [signal, standIn].filter((time) => time !== undefined);
  return times.length > 0 ? Math.floor(Math.min(...times) / 1000) * 1000 : undefined;
}

/** Whether it ran as the idle stand-in was swapped in. The status that showed it down may have been behind the node. */
export function gaveWayToStandIn(run: Run, sidecar: Sidecar, exit: Exit): boolean {
  const swappedAt = sidecar.endedBy === "kubelet" ? stopBeganAt(run, sidecar) : undefined;
  const startedAt = timeOf(exit.startedAt);
  if (!swappedAt || !startedAt || startedAt > swappedAt || !realExits(run, sidecar).includes(exit)) return false;
  // Within the second of the swap, only its code tells a stop from a crash.
  if (exit.at === swappedAt) return isCleanAnswer(sidecar, exit.exitCode);
  return exit.at > swappedAt && exit.at <= swappedAt + run.plan.podGraceMs + slackMs;
}

export function failedByItself(run: Run, sidecar: Sidecar, exit: Exit): boolean {
  const { pod, outcome } = run;
  if (exit.exitCode === 0 || exit.agent.stopped || !realExits(run, sidecar).includes(exit)) return false;
  if (isTerminating(pod) || wasFailed(pod) || gaveWayToStandIn(run, sidecar, exit)) return false;
  const stoppedAt = sidecar.endedBy === "kubelet" ? undefined : stopBeganAt(run, sidecar);
  if (stoppedAt !== undefined) return exit.at < stoppedAt;
  if (!outcome) return !hasEnded(pod);
  // A sentinel always says so when it stops a sidecar, and so does the operator. Otherwise, an exit after the primary's is taken to be the stop.
  if (sidecar.endedBy === "operator" || (sidecar.endedBy === "agent" && sidecar.plan.strategy === "sentinel"))
    return true;
  return sidecar.endedBy === "agent" ? exit.at <= outcome.at : exit.at < outcome.at;
}

/** The code with which the sidecar's own process answered a stop, if this exit is such an answer. */
export function answerToStop(run: Run, sidecar: Sidecar, exit: Exit): number | undefined {
  if (!realExits(run, sidecar).includes(exit) || codeWasLost(exit) || exit.reason === "StartError") return undefined;
  if (exit.agent.stopped)
    return exit.agent.ownExit ?? (sidecar.plan.strategy === "sentinel" ? undefined : exit.exitCode);
  const since = sidecar.endedBy === "kubelet" ? run.outcome?.at : stopBeganAt(run, sidecar);
  return since !== undefined && exit.at >= since ? exit.exitCode : undefined;
}

/** SIGKILL has an event of its own. */
export function isCleanAnswer({ plan: { signal } }: Sidecar, code: number): boolean {
  return [0, sigkillCode, ...(signal ? [128 + signal, 143] : stopSignalCodes)].includes(code);
}
