import { type Annotations, backoffLimitOf, type Job, maxInt32 } from "../api/objects.ts";
import { appliedBackoffAnnotation, originalBackoffAnnotation } from "../names.ts";
import type { Plan } from "../plan/format.ts";

/** Under OnFailure the Job controller adds up the restarts of all containers, and fails the Job when they reach backoffLimit. */

export interface BackoffRecord {
  original: number;
  applied: number;
}

export function backoffRecord(job: Job): BackoffRecord | undefined {
  const [original, applied] = [originalBackoffAnnotation, appliedBackoffAnnotation].map((key) => {
    const text = job.metadata?.annotations?.[key] ?? "";
    return /^\d{1,10}$/.test(text) ? Number(text) : undefined;
  });
  return original === undefined || applied === undefined ? undefined : { original, applied };
}

export function backoffAnnotations({ original, applied }: BackoffRecord): Annotations {
  return { [originalBackoffAnnotation]: String(original), [appliedBackoffAnnotation]: String(applied) };
}

/** Whether the Job's limit is what the record asks for. A raise may be exceeded, but a restored limit has to be exact. */
export function hasLimit(job: Job, { original, applied }: BackoffRecord): boolean {
  return applied === original ? backoffLimitOf(job) === applied : backoffLimitOf(job) >= applied;
}

/** Whether both versions of the Job have the limit that tandem wrote for the same original, and it has not fallen. */
export function keepsRaise(before: Job, after: Job): boolean {
  const [was, is] = [backoffRecord(before), backoffRecord(after)];
  if (!was || !is || was.original !== is.original || is.applied < was.applied) return false;
  return was.applied === backoffLimitOf(before) && is.applied === backoffLimitOf(after);
}

/** How many restarts one retry of the primary costs. */
export function restartsPerRetry({ primaries, sidecars }: Plan): number {
  if (primaries.every((p) => p.restartOn.length === 0)) return 1;
  return 1 + sidecars.filter((s) => s.onRetry === "restart" && s.restartOn.length > 0).length;
}

export function wantedBackoffLimit(original: number, perRetry: number, extraRestarts = 0): number {
  const scaled = original * perRetry;
  // A limit of 0 fails the Job at the first restart, just as a limit of 1 does.
  return Math.min(extraRestarts > 0 ? Math.max(scaled, 1) + extraRestarts : scaled, maxInt32);
}
