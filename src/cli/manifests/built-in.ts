import type { KubeObject, Pod } from "../../api/objects.ts";
import { builtInBackoff } from "../../backoff/first-raise.ts";
import { type BackoffRecord, backoffAnnotations } from "../../backoff/limit-record.ts";
import { plain } from "../../inject/inject.ts";
import { withAgentImage } from "../../inject/installer.ts";
import { layoutFor } from "../../inject/layout.ts";
import { type WorkloadKind, workloadOf } from "../../inject/workload.ts";
import { defaultAgentImage } from "../../names.ts";
import { needsNewerAgent, type Plan, storedPlan } from "../../plan/format.ts";

/** The object with the changes that the webhook and the controller would make. */
export function builtIn(
  kind: WorkloadKind,
  before: KubeObject,
  { pod, plan }: { pod: Pod; plan: Plan },
): { after: KubeObject; backoff?: BackoffRecord } {
  const template = plain(pod);
  const after = kind === "Pod" ? template : plain(before);
  const { job } = workloadOf(kind, after);
  if (!job) return { after };
  const backoff = template.spec.restartPolicy === "OnFailure" ? builtInBackoff(job, plan) : undefined;
  job.spec = { ...job.spec, template, ...(backoff && { backoffLimit: backoff.applied }) };
  if (backoff)
    job.metadata = { ...job.metadata, annotations: { ...job.metadata?.annotations, ...backoffAnnotations(backoff) } };
  return { after, backoff };
}

/** The webhook keeps an agent image that it finds, which a registry mirror may have set. In a file, a new one is meant. */
export function withChosenAgent(pod: Pod, image: string): Pod {
  const suffix = storedPlan(pod)?.injection?.suffix;
  return suffix === undefined || image === defaultAgentImage ? pod : withAgentImage(pod, layoutFor(suffix), image);
}

/** With no image given, a manifest whose agent is too old for the new plan has to stay as it is. */
export function outdatedAgent(pod: Pod, plan: Plan, image: string): string | undefined {
  if (image !== defaultAgentImage || !needsNewerAgent(storedPlan(pod), plan)) return undefined;
  return "an earlier tandem is built in, and is left as it is. To update it, pass --agent-image with this release's agent.";
}
