import type { Job, Pod } from "../../src/api/objects.ts";
import { agentName, operatorName } from "../../src/names.ts";
import { codeWasLost } from "../../src/observe/exit-codes.ts";
import { type Condition, conditionOf, type KubeEvent } from "../lib/kube-types.ts";
import { containerOf, exitsIn, statusOf } from "../lib/pods.ts";
import { primaryName } from "./recipe.ts";

/** All that has been seen of one pod. A status holds only the last two exits, so they are collected as they pass. */
export interface PodRecord {
  pod: Pod;
  gone: boolean;
  /** By container, then by the id of each run, in order. */
  exits: Map<string, Map<string, number>>;
  /** The ids of the runs whose exit code the runtime lost. */
  lostRuns: Set<string>;
}

export type TypedEvent = KubeEvent & { type?: string };

/** All that has been seen of one Job. */
export interface JobRecord {
  job?: Job;
  refusal?: string;
  /** By uid, in the order of their creation. */
  pods: Map<string, PodRecord>;
  events: Map<string, TypedEvent>;
  journal: string[];
}

export interface SidecarOutcome {
  native: boolean;
  wrapped: boolean;
  /** How often its command began, in all pods. */
  runs: number;
  /** In all pods, in order. */
  codes: number[];
  /** Why it is not running in the newest pod, in the kubelet's word. */
  waiting?: string;
}

export interface Attempt {
  /** The signals that the primary got, sorted. A run of its preStop hook counts as one. */
  signals: string[];
  /** The sidecars that were not up yet when it began as its pod's first attempt. */
  preceded: string[];
  /** The sidecars that did not answer, after they had answered in this pod. */
  missed: string[];
}

export interface Outcome {
  /** Why the API server would not create the Job. */
  refusal?: string;
  /** The result was known in time. For an annotated Job, that is its end. */
  settled: boolean;
  condition?: Condition;
  attempts: Attempt[];
  work: number;
  /** The primary gave up its wait for the pod to be Ready. */
  unready: boolean;
  /** Of the primary's first and last attempt, where the kubelet reported them. */
  firstCode?: number;
  lastCode?: number;
  startedAfterCancellation: boolean;
  wrapped: boolean;
  sharesProcesses: boolean;
  sidecars: Record<string, SidecarOutcome>;
  /** The reasons of all events, tandem's and others'. */
  reasons: string[];
  /** The messages of tandem's warnings. */
  warnings: string[];
}

/** The runner adds this line to the journal when it sees that the pod is terminating. */
export const cancellationLine = "cancelled";

export const hasStopped = ({ pod, gone }: PodRecord): boolean =>
  gone || /Succeeded|Failed/.test(pod.status?.phase ?? "");

export function recordPod(record: JobRecord, pod: Pod, gone: boolean): void {
  const uid = pod.metadata?.uid ?? "";
  const before = record.pods.get(uid);
  const exits: PodRecord["exits"] = before?.exits ?? new Map();
  const lostRuns = before?.lostRuns ?? new Set<string>();
  record.pods.set(uid, { pod, gone, exits, lostRuns });
  const { initContainerStatuses = [], containerStatuses = [] } = pod.status ?? {};
  for (const status of [...initContainerStatuses, ...containerStatuses]) {
    exits.set(status.name, new Map([...(exits.get(status.name) ?? []), ...exitsIn(status)]));
    for (const [id] of exitsIn(status, codeWasLost)) lostRuns.add(id);
  }
}

const codesIn = (record: PodRecord | undefined, name: string): number[] => [
  ...(record?.exits.get(name)?.values() ?? []),
];

/** The kubelet keeps one dead container of each name. So after a quick retry, no status may ever show the exit before it. */
function firstCodeIn(record: PodRecord): number | undefined {
  const codes = codesIn(record, primaryName);
  const status = statusOf(record.pod, primaryName);
  const exits = (status?.restartCount ?? 0) + (status?.state?.running ? 0 : 1);
  return codes.length >= exits ? codes[0] : undefined;
}

export function outcomeOf(record: JobRecord, sidecars: string[], settled: boolean): Outcome {
  const { journal } = record;
  const pods = [...record.pods.values()];
  const [first] = pods;
  const newest = pods.at(-1);
  const events = [...record.events.values()];
  const cancellation = journal.indexOf(cancellationLine);
  const isWrapped = (name: string): boolean =>
    (first && containerOf(first.pod, name)?.command?.[0]?.endsWith(agentName)) ?? false;
  const sidecar = (name: string): SidecarOutcome => ({
    native: first?.pod.spec.initContainers?.some((c) => c.name === name) ?? false,
    wrapped: isWrapped(name),
    runs: journal.filter((line) => line === `${name} start`).length,
    codes: pods.flatMap((pod) => codesIn(pod, name)),
    waiting: newest && statusOf(newest.pod, name)?.state?.waiting?.reason,
  });
  return {
    refusal: record.refusal,
    settled,
    condition: conditionOf(record.job),
    attempts: attemptsIn(journal),
    work: journal.filter((line) => line === "p work").length,
    unready: journal.includes("p unready"),
    firstCode: first && firstCodeIn(first),
    lastCode: codesIn(newest, primaryName).at(-1),
    startedAfterCancellation: cancellation >= 0 && journal.includes("p start", cancellation),
    wrapped: isWrapped(primaryName),
    sharesProcesses: first?.pod.spec.shareProcessNamespace ?? false,
    sidecars: Object.fromEntries(sidecars.map((name) => [name, sidecar(name)])),
    reasons: [...new Set(events.map(({ reason }) => reason))],
    warnings: events.filter((e) => e.type === "Warning" && e.source?.component === operatorName).map((e) => e.message),
  };
}

function attemptsIn(journal: string[]): Attempt[] {
  const attempts: string[][] = [];
  for (const line of journal) {
    if (line === "p start") attempts.push([]);
    else attempts.at(-1)?.push(line);
  }
  return attempts.map((lines) => {
    const after = (prefix: string): string[] =>
      lines.filter((line) => line.startsWith(prefix)).map((line) => line.slice(prefix.length));
    return {
      signals: after("p signal ").toSorted(),
      preceded: after("p precedes "),
      missed: [...new Set(after("p misses "))],
    };
  });
}

/** The primary's code in the newest pod, if it has exited and not started again. */
export function presentCode({ pods }: JobRecord): number | undefined {
  const newest = [...pods.values()].at(-1)?.pod;
  return newest && statusOf(newest, primaryName)?.state?.terminated?.exitCode;
}
