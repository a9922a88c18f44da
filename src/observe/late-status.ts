import { timeOf } from "../api/objects.ts";
import type { Run } from "./run.ts";

// A kubelet retries its reports every 10 s, and may first have to replace a dead connection.
const catchUpMs = 30_000;

/**
 * From when a status that shows no progress can be believed. Pods go on while the API server is away, so their kubelets
 * get time to report once the operator has reached it. A pod that has started since then has a kubelet that is in touch.
 */
export function statusIsCurrentAt({ pod, connectedAt }: Run): number {
  const startedAt = timeOf(pod.status?.startTime) ?? 0;
  return connectedAt !== undefined && startedAt < connectedAt ? connectedAt + catchUpMs : 0;
}
