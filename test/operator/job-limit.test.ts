import fc from "fast-check";
import jsonPatch from "fast-json-patch";
import { expect, test } from "vitest";
import { backoffAnnotations, backoffRecord } from "../../src/backoff/limit-record.ts";
import { mutateJob } from "../../src/webhook/mutate-job.ts";
import { seed } from "../support/planning.ts";

const raise = "status.tandem.job/raise-backoff-limit";

/** "4 2>4 ?7" has a limit of 4, a record of a raise from 2 to 4, and a request for 7. */
function job(text: string): any {
  const [, limit, original, applied, request] = /^(\d+)(?: (\d+)>(\d+))?(?: \?(\S+))?$/.exec(text) ?? [];
  const record = original && backoffAnnotations({ original: Number(original), applied: Number(applied) });
  const annotations = { "tandem.job/sidecars": "s", ...record, ...(request && { [raise]: request }) };
  return { metadata: { annotations }, spec: { backoffLimit: Number(limit) } };
}

const admit = (object, old) =>
  jsonPatch.applyPatch(structuredClone(object), mutateJob(object, old).patch ?? [], true).newDocument;

test.for([
  ["a new Job is left to the controller", undefined, "2", "2"],
  ["a new Job from tandem inject stays as it is", undefined, "4 2>4", "4 2>4"],
  ["a new Job with an edited limit loses its stale record", undefined, "3 2>4", "3"],
  ["a new Job cannot carry a request", undefined, "2 ?9", "2"],
  ["the controller's request is carried out", "2", "2 ?4", "4 2>4"],
  ["a later request keeps the original", "4 2>4", "4 2>4 ?7", "7 2>7"],
  ["a request that was left behind is dropped", "2 ?4", "2 ?4", "2"],
  ["a malformed request is dropped", "2", "2 ?-1", "2"],
  ["the controller's own patch passes", "2 ?4", "4 2>4", "4 2>4"],
  ["an unrelated update changes nothing", "4 2>4", "4 2>4", "4 2>4"],
  ["applying again keeps the raise", "4 2>4", "2 2>4", "4 2>4"],
  ["replacing keeps the raise", "4 2>4", "2", "4 2>4"],
  ["applying again keeps the room for a rescue", "4 0>4", "0 0>4", "4 0>4"],
  ["applying tandem inject's output again keeps a later raise", "7 2>7", "4 2>4", "7 2>7"],
  ["an apply that admission missed is repaired", "2 2>4", "2 2>4", "4 2>4"],
  ["a slightly higher limit never lowers the stored one", "6 3>6", "4 3>6", "6 4>6"],
  ["a much higher limit is the new original", "4 2>4", "10 2>4", "10"],
  ["a lower limit is scaled", "6 3>6", "1 3>6", "2 1>2"],
  ["a limit of 0 is 0", "6 3>6", "0 3>6", "0"],
] as const)("%s", ([, old, request, expected]) => {
  expect(admit(job(request), old && job(old))).toEqual(job(expected));
});

test("a Job with no annotations of its own is not patched", () => {
  expect(mutateJob({ metadata: {}, spec: { backoffLimit: 1 } }, undefined)).toEqual({ result: "unchanged" });
});

test("the controller's request for the original limit undoes the raise", () => {
  const ask = (stored, value: string) =>
    admit({ ...stored, metadata: { annotations: { ...stored.metadata.annotations, [raise]: value } } }, stored);
  const raised = ask(job("2"), "6");
  expect([raised, ask(raised, "4"), ask(raised, "2")].map(({ spec }) => spec.backoffLimit)).toEqual([6, 6, 2]);
});

test("over any history, an apply adds nothing that the Job did not have, and is stable", () => {
  const step = fc.record({ byUser: fc.boolean(), value: fc.nat(12) });
  const property = fc.property(fc.array(step, { maxLength: 8 }), (steps) => {
    let stored = job("2");
    for (const { byUser, value } of steps) {
      const { metadata, spec } = stored;
      const request = byUser
        ? { metadata, spec: { backoffLimit: value } }
        : { metadata: { annotations: { ...metadata.annotations, [raise]: String(value) } }, spec };
      const next = admit(request, stored);
      expect(next.spec.backoffLimit).toBeGreaterThanOrEqual(value);
      expect(next.spec.backoffLimit).toBeLessThanOrEqual(Math.max(value, spec.backoffLimit));
      expect(backoffRecord(next)?.applied ?? next.spec.backoffLimit).toBe(next.spec.backoffLimit);
      // The API server may call the webhook twice, and the user may apply twice.
      expect(admit(next, stored)).toEqual(next);
      if (byUser) expect(admit({ ...next, spec: { backoffLimit: value } }, next)).toEqual(next);
      stored = next;
    }
  });
  fc.assert(property, { seed, numRuns: 2000 });
});
