import { batchOwner, type ContainerStatus, hasNativeSidecar, type Pod, statusesOf, timeOf } from "../../api/objects.ts";
import type { Owners } from "../../api/ownership.ts";
import { cannotStart, describeState } from "../../observe/initializing.ts";
import { createdAt, isTerminating } from "../../observe/run.ts";
import { printable } from "../../text.ts";

/** Jobs whose pod cannot start. Kubernetes leaves such a pod Pending for ever. */

export interface Blocker {
  /** Absent if it is the whole pod's. */
  container?: string;
  /** The kubelet's or the scheduler's word for it. */
  reason: string;
  why: string;
}

export interface JobPod {
  namespace: string;
  job: string;
  cronJob: string | undefined;
  /** The CronJob starts no other run while this one lasts. */
  blocksCronJob: boolean;
  pod: string;
}

export interface BlockedPod extends JobPod, Blocker {
  state: "cannot-start";
  stuckSeconds: number;
}

/** A Warning event about the pod. */
export interface PodWarning {
  reason?: string;
  message?: string;
  lastTimestamp?: string;
}

export function jobPod({ metadata }: Pod, { job, cronJob }: Owners): JobPod {
  return {
    namespace: metadata?.namespace ?? "",
    job: job?.metadata?.name ?? "",
    cronJob: cronJob?.metadata?.name ?? (job && batchOwner(job, "CronJob")?.name),
    blocksCronJob: Reflect.get(cronJob?.spec ?? {}, "concurrencyPolicy") === "Forbid",
    pod: metadata?.name ?? "",
  };
}

/** The events are read only where the pod's status names no cause. */
export async function blockedPod(
  pod: Pod,
  owners: Owners,
  now: number,
  readWarnings: () => Promise<PodWarning[]>,
): Promise<BlockedPod | undefined> {
  if (!owners.job || pod.status?.phase !== "Pending" || isTerminating(pod)) return undefined;
  const blocker = unscheduled(pod) ?? inStatus(pod) ?? inEvents(pod, await readWarnings());
  const stuckSeconds = Math.max(Math.floor((now - createdAt(pod)) / 1000), 0);
  return blocker && { state: "cannot-start", ...jobPod(pod, owners), ...blocker, stuckSeconds };
}

function unscheduled({ status }: Pod): Blocker | undefined {
  const conditions: { type: string; reason?: string; message?: string }[] = status?.conditions ?? [];
  const found = conditions.find(({ type, reason }) => type === "PodScheduled" && reason === "Unschedulable");
  return found && { reason: "Unschedulable", why: `no node can take the pod (${printable(found.message ?? "", 350)})` };
}

function inStatus(pod: Pod): Blocker | undefined {
  const { initContainerStatuses = [], containerStatuses = [] } = pod.status ?? {};
  const keepsEnding = (status: ContainerStatus): boolean =>
    hasNativeSidecar(pod, status.name) &&
    !status.started &&
    Boolean(status.state?.terminated ?? status.lastState?.terminated);
  const found =
    initContainerStatuses.find((status) => cannotStart(status) || keepsEnding(status)) ??
    containerStatuses.find((status) => cannotStart(status) && !status.lastState?.terminated);
  if (!found) return undefined;
  const reason = found.state?.waiting?.reason ?? "CrashLoopBackOff";
  return { container: found.name, reason, why: `${found.name} ${describeState(found)}` };
}

/** An init container that runs may rightly take long, and a warning from before it started is over. */
function inEvents(pod: Pod, warnings: PodWarning[]): Blocker | undefined {
  const statuses = statusesOf(pod);
  const probed = statuses.find(
    (status) => hasNativeSidecar(pod, status.name) && status.state?.running && !status.started,
  );
  const nothingRan = statuses.every(({ state }) => state?.waiting);
  const reasons = probed ? ["Unhealthy"] : ["FailedMount", "FailedAttachVolume", "FailedCreatePodSandBox"];
  const [latest] = warnings
    .filter(({ reason = "" }) => reasons.includes(reason))
    .toSorted((a, b) => (timeOf(b.lastTimestamp) ?? 0) - (timeOf(a.lastTimestamp) ?? 0));
  if (!latest?.reason || !(probed || nothingRan)) return undefined;
  const words = printable(`${latest.reason}: ${latest.message}`, 350);
  const why = probed
    ? `${probed.name} does not pass its startup probe (${words})`
    : `the pod cannot be set up (${words})`;
  return { container: probed?.name, reason: latest.reason, why };
}
