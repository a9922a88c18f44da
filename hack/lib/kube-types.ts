import type { Job, Metadata } from "../../src/api/objects.ts";

/** What the tools read from the API beyond the operator's own types. */

export interface KubeEvent {
  metadata: Metadata;
  involvedObject: { kind: string; name: string; uid: string };
  source?: { component?: string };
  reason: string;
  message: string;
  count?: number;
}

export type Condition = "Complete" | "Failed";

/** How the Job ended, if it has. */
export function conditionOf(job: Job | undefined): Condition | undefined {
  const held = job?.status?.conditions?.filter(({ status }) => status === "True").map(({ type }) => type);
  return held?.find((type) => type === "Complete" || type === "Failed");
}
