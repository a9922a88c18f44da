import { operatorName, planAnnotation, type Reason, rescueAnnotation } from "../../src/names.ts";
import { startErrorCode } from "../../src/observe/exit-codes.ts";
import type { JobRecord, Outcome, PodRecord } from "../jobgen/outcome.ts";
import { primaryName, type Recipe, succeeds } from "../jobgen/recipe.ts";
import type { KubeEvent } from "../lib/kube-types.ts";

export const problems = ["hangs", "false outcomes", "repeated work", "lost events", "doubled events"] as const;
/** These are counted apart, and do not fail the soak. */
export const excuses = ["hangs with SidecarStuck", "failures by the runtime", "codes lost by the runtime"] as const;
export type Count = (typeof problems)[number] | (typeof excuses)[number];

const lostCode: Count = "codes lost by the runtime";

/** What went wrong with one Job. Events are counted one by one, so a count can appear more than once. */
export function countsOf(recipe: Recipe, outcome: Outcome, record: JobRecord): Count[] {
  return [
    ...outcomeCounts(recipe, outcome, record),
    ...(outcome.work > 1 ? [outcome.work > 1 + lostCodes(record) ? "repeated work" : lostCode] : []),
    ...lostEvents(record).map(() => "lost events" as const),
    ...doubledEvents(record).map(() => "doubled events" as const),
  ];
}

function outcomeCounts(recipe: Recipe, outcome: Outcome, record: JobRecord): Count[] {
  if (outcome.refusal) return ["false outcomes"];
  if (!outcome.settled && waitsInVain(outcome, record)) return ["failures by the runtime"];
  if (!outcome.settled) return [isDeclined(outcome) ? "hangs with SidecarStuck" : "hangs"];
  if (outcome.condition === "Failed" && lostCodes(record) > 0) return [lostCode];
  const worked = outcome.work > 0;
  if (worked !== (outcome.condition === "Complete")) return ["false outcomes"];
  if (worked || !succeeds(recipe.ending)) return [];
  // The Job failed before its work, which is right only if the runtime used up its attempts.
  return [failedToStart(record) ? "failures by the runtime" : "false outcomes"];
}

/** The cluster has no policy, so a request that it refuses is tandem's own fault. */
function isDeclined({ reasons }: Outcome): boolean {
  return reasons.includes("SidecarStuck") && !reasons.includes("RequestRefused");
}

/** No generated script exits with that code. */
function failedToStart({ pods }: JobRecord): boolean {
  return [...pods.values()].some(({ exits }) =>
    [...exits.values()].some((runs) => [...runs.values()].includes(startErrorCode)),
  );
}

/** A generated primary waits for its sidecars with no limit, and a Never pod does not try again to start one. */
function waitsInVain({ attempts, work }: Outcome, { pods }: JobRecord): boolean {
  const { spec, status } = [...pods.values()].at(-1)?.pod ?? {};
  const statuses = status?.containerStatuses ?? [];
  return (
    spec?.restartPolicy === "Never" &&
    attempts.length >= pods.size &&
    work === 0 &&
    statuses.some(({ name, state }) => name === primaryName && state?.running) &&
    statuses.some(({ state }) => state?.terminated?.exitCode === startErrorCode)
  );
}

/** How often a lost exit code made Kubernetes run the primary again, or try to. */
function lostCodes({ pods }: JobRecord): number {
  return [...pods.values()].reduce((sum, pod) => sum + lostCodesIn(pod), 0);
}

function lostCodesIn({ pod, exits, lostRuns }: PodRecord): number {
  const ofPrimary = [...(exits.get(primaryName)?.keys() ?? [])].filter((id) => lostRuns.has(id)).length;
  if (ofPrimary > 0 || pod.spec.restartPolicy !== "Never" || pod.status?.phase !== "Failed") return ofPrimary;
  // A sidecar's lost code counts only where nothing else failed the pod. A native sidecar's cannot fail it.
  const failures = pod.spec.containers.flatMap(({ name }) =>
    [...(exits.get(name) ?? [])].filter(([, code]) => code !== 0),
  );
  return failures.length > 0 && failures.every(([id]) => lostRuns.has(id)) ? 1 : 0;
}

const tandemEvents = ({ events }: JobRecord): KubeEvent[] =>
  [...events.values()].filter(({ source }) => source?.component === operatorName);

/** Every pod that ran to its end has these, on itself and on its Job. A pod that its Job deleted need not. */
const owed: Reason[] = ["SidecarsManaged", "PrimaryExited", "SidecarsStopped"];

function ranToEnd({ pod, gone, exits }: PodRecord): boolean {
  return (
    !gone &&
    !pod.metadata?.deletionTimestamp &&
    /Succeeded|Failed/.test(pod.status?.phase ?? "") &&
    Boolean(exits.get(primaryName)?.size)
  );
}

/** A pod that missed the webhook and ended by itself looks like one that ended before it was annotated, and gets no event. */
function wasTouched({ pod }: PodRecord): boolean {
  return [planAnnotation, rescueAnnotation].some((key) => pod.metadata?.annotations?.[key] !== undefined);
}

export function lostEvents(record: JobRecord): string[] {
  const events = tandemEvents(record);
  return [...record.pods.values()]
    .filter((pod) => ranToEnd(pod) && wasTouched(pod))
    .flatMap(({ pod }) =>
      [pod.metadata?.name, pod.metadata?.labels?.["job-name"]].flatMap((target) =>
        owed
          .filter((reason) => !events.some((event) => event.reason === reason && event.involvedObject.name === target))
          .map((reason) => `${reason} on ${target}`),
      ),
    );
}

/** Only on pods, since two pods of one Job can tell it the same thing. */
export function doubledEvents(record: JobRecord): string[] {
  const emitted = tandemEvents(record)
    .filter(({ involvedObject, reason }) => involvedObject.kind === "Pod" && owed.includes(reason as Reason))
    .flatMap(({ involvedObject, reason, message, count = 1 }) => {
      // Each attempt has its own PrimaryExited.
      const attempt = reason === "PrimaryExited" ? ` of ${/attempt \d+/.exec(message)?.[0]}` : "";
      return Array<string>(count).fill(`${reason}${attempt} on ${involvedObject.name}`);
    });
  return emitted.filter((event, n) => emitted.indexOf(event) < n);
}
