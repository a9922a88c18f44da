import jsonPatch from "fast-json-patch";
import type { Job } from "../api/objects.ts";
import { admittedJob } from "../backoff/admitted-job.ts";
import type { Verdict } from "./review.ts";

export function mutateJob(job: Job, old: Job | undefined): Verdict {
  const patch = jsonPatch.compare(job, admittedJob(job, old));
  return patch.length > 0 ? { result: "adjusted", patch } : { result: "unchanged" };
}
