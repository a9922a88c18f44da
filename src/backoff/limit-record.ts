import type { Annotations, Job } from "../api/objects.ts";
import { appliedBackoffAnnotation, originalBackoffAnnotation } from "../names.ts";
import type { Plan } from "../plan/format.ts";

/** Under OnFailure the Job controller adds up the restarts of all containers, and fails the Job when they reach backoffLimit. */

const maxInt32 = 2 ** 31 - 1;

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
