import { backoffLimitOf, type Job } from "../api/objects.ts";
import type { Plan } from "../plan/format.ts";
import { type BackoffRecord, backoffRecord, restartsPerRetry, wantedBackoffLimit } from "./limit-record.ts";

/** The limit that a Job needs before its pod runs. */

export function raiseForNewPod(job: Job, perRetry: number): BackoffRecord | "enough" | "declined" {
  const [limit, record] = [backoffLimitOf(job), backoffRecord(job)];
  const original = record?.original ?? limit;
  const applied = wantedBackoffLimit(original, perRetry);
  if (applied <= limit) return "enough";
  // Someone has lowered a limit that tandem raised, or the Job has used up its attempts.
  return record && (record.applied !== limit || limit === original) ? "declined" : { original, applied };
}

/** In a file, a limit that differs from the one that tandem wrote is the author's new original. */
export function builtInBackoff(job: Job, plan: Plan): BackoffRecord | undefined {
  const [limit, record] = [backoffLimitOf(job), backoffRecord(job)];
  const original = record?.applied === limit ? record.original : limit;
  const applied = wantedBackoffLimit(original, restartsPerRetry(plan));
  return applied === original && !record ? undefined : { original, applied };
}
