import { maxInt32, type Pod, statusesOf } from "../api/objects.ts";
import { overdueAnnotation } from "../names.ts";
import { cannotStart, unfinishedInitContainer } from "../observe/initializing.ts";
import type { Run } from "../observe/run.ts";

/**
 * A busy node reports seconds late, and one that is cut off not at all. So before a pod is failed for what its status does
 * not show, the kubelet is asked for a new one: it answers a change to the spec with that change's generation.
 */

// On a slower node, the primary could start between the answer and the failure.
const promptAnswerMs = 2000;
// A pod that is only slow has usually started by then.
const slowNodeMs = 15_000;

/** The least change to the spec that a running pod allows. The field can only be set or lowered. */
export function nextActiveDeadline({ spec }: Pod): number {
  return Math.max((spec.activeDeadlineSeconds ?? maxInt32) - 1, 1);
}

/** From when a failure that is due may be carried out. Undefined while that hangs on the kubelet's answer. */
export function confirmedAt(run: Run, now: number): number | "ask" | undefined {
  const { metadata, status } = run.pod;
  // Only the kubelet writes this condition. Before Kubernetes 1.34 it has no generation.
  const reported = status?.conditions?.find(({ type }) => type === "Initialized")?.observedGeneration;
  if (!reported) return now;
  const askedAt = Number(metadata?.annotations?.[overdueAnnotation]);
  if (!(askedAt > 0)) return "ask";
  const answered = reported >= (metadata?.generation ?? 0);
  if (answered && now <= askedAt + promptAnswerMs) return now;
  return answered || mayBeBlocked(run) ? askedAt + slowNodeMs : undefined;
}

/** The kubelet cannot answer while it waits for a volume or for an image's first pull, and the status shows neither. */
function mayBeBlocked(run: Run): boolean {
  return !unfinishedInitContainer(run)?.state?.running && !statusesOf(run.pod).some(cannotStart);
}
