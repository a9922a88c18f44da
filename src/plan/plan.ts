import { type Annotations, allContainers, type KubeObject, type PodSpec } from "../api/objects.ts";
import { type Config, type ConfigResult, type Defaults, readConfig, settingsFor } from "../config/config.ts";
import { namespaceMode, readNamespace } from "../config/namespace.ts";
import { limits } from "../config/values.ts";
import { domain } from "../names.ts";
import { printable } from "../text.ts";
import { unknownHookKinds } from "./actions.ts";
import { buildPlan } from "./build-plan.ts";
import { enforced } from "./enforce.ts";
import { allSidecars, type Plan, type SidecarPlan } from "./format.ts";
import { xcomRisks } from "./risks.ts";
import { type AbsentName, absentNames, assignRoles, roleProblems } from "./roles.ts";
import { missingCommand } from "./strategy.ts";
import { type NoRestarts, type Surroundings, surroundingsOf } from "./surroundings.ts";
import { deadlineWarnings } from "./waiting.ts";
import { idleOptions } from "./warnings.ts";

export type Decision =
  /** The pod did not ask. */
  | { kind: "absent" }
  /** The pod asked, and has no sidecar for tandem to manage. */
  | { kind: "idle" }
  /** The fault is in the annotations, in containers that another webhook may yet add, or in the kind of pod. */
  | { kind: "invalid"; problems: string[]; fault: "annotations" | "containers" | "pod"; absent?: AbsentName[] }
  | { kind: "planned"; plan: Plan; config: Config; absent: AbsentName[] };

export interface PlanRequest {
  spec: PodSpec;
  /** The annotations of the pod, its Job and its CronJob. */
  levels: Annotations[];
  defaults: Defaults;
  namespace?: KubeObject;
  /** Only a Job's pod can be opted in by its namespace. */
  ownedByJob?: boolean;
  /** Sidecars that a plan of revision 1 made native. It kept too little to undo that, so they stay as they are. */
  madeNative?: SidecarPlan[];
  /** The name of the init container that an earlier pass added. */
  installer?: string;
  /** False where an image volume brings the agent. */
  copiesAgent?: boolean;
  noRestarts?: NoRestarts;
  /** The Job's. */
  activeDeadlineSeconds?: number;
}

export function decide(request: PlanRequest): Decision {
  const { levels, madeNative = [], installer, copiesAgent = true, noRestarts } = request;
  const spec = { ...request.spec, initContainers: request.spec.initContainers?.filter((c) => c.name !== installer) };
  const { read, defaultStrategy, warnings: ofNamespace, asked } = readAllLevels(request);
  if (read.kind === "absent" || read.kind === "ignored") return { kind: "absent" };
  if (read.kind === "invalid") return { ...read, fault: "annotations" };
  const { config } = read;
  const unsupported = whyUnsupported(spec);
  if (unsupported) return asked ? { kind: "invalid", problems: [unsupported], fault: "pod" } : { kind: "absent" };
  const refusal = refuseRoles(config, spec);
  if (refusal) return refusal;

  const circumstances = { spec, defaultStrategy, noRestarts, copiesAgent, podAnnotations: levels[0] };
  const around = surroundingsOf(config, assignRoles(config, spec), circumstances);
  const plan = buildPlan(around, madeNative, copiesAgent);
  const absent = absentNames(config, spec);
  const unmet = [...absent.map(({ message }) => message), ...idleOptions(config, plan, spec)];
  if (allSidecars(plan).length === 0 && !plan.startDeadlineMs) {
    return unmet.length > 0 ? { kind: "invalid", problems: unmet, fault: "containers", absent } : { kind: "idle" };
  }
  const tight = deadlineWarnings(plan, request.activeDeadlineSeconds ?? spec.activeDeadlineSeconds);
  const warnings = [...plan.warnings, ...unmet, ...ofNamespace, ...tight, ...xcomRisks(plan)].toSorted();
  return { kind: "planned", plan: { ...plan, warnings }, config, absent };
}

interface AllLevels extends Pick<Surroundings, "defaultStrategy"> {
  read: ConfigResult;
  /** The pod, its Job or its CronJob has an annotation. */
  asked: boolean;
  warnings: string[];
}

function readAllLevels({ spec, levels, defaults, namespace, ownedByJob = false }: PlanRequest): AllLevels {
  const own = readConfig(levels, defaults.legacyAnnotations);
  const asked = own.kind !== "absent";
  const ofOperator = { choice: defaults.strategy, source: "the operator's default" };
  if (namespaceMode(namespace) !== "enforce" || (asked && own.kind !== "valid")) {
    return { read: own, asked, defaultStrategy: ofOperator, warnings: [] };
  }
  const { defaults: farthest, problems } = readNamespace(namespace);
  const { annotations, strategy } = enforced(farthest, spec, own.kind === "valid" ? own.config : undefined, ownedByJob);
  return {
    read: readConfig([...levels, annotations], defaults.legacyAnnotations),
    asked,
    defaultStrategy: strategy ? { choice: strategy, source: "the namespace's default" } : ofOperator,
    warnings: problems.slice(0, 3),
  };
}

function refuseRoles(config: Config, spec: PodSpec): Decision | undefined {
  const problems = [
    ...roleProblems(config, spec),
    ...assignRoles(config, spec)
      .sidecars.flatMap((container) => missingCommand(container, settingsFor(config, container.name)))
      .map((message) => ({ message, provisional: false })),
  ];
  if (problems.length === 0) return undefined;
  const fault = problems.every(({ provisional }) => provisional) ? "containers" : "annotations";
  return { kind: "invalid", problems: problems.map(({ message }) => message), fault };
}

export function isWindows({ os, nodeSelector, affinity }: PodSpec): boolean {
  const label = "kubernetes.io/os";
  const terms = affinity?.nodeAffinity?.requiredDuringSchedulingIgnoredDuringExecution?.nodeSelectorTerms ?? [];
  const byAffinity =
    terms.length > 0 &&
    terms.every(({ matchExpressions }) =>
      matchExpressions?.some((e) => e.key === label && e.operator === "In" && e.values?.join() === "windows"),
    );
  return os?.name === "windows" || nodeSelector?.[label] === "windows" || byAffinity;
}

function whyUnsupported(spec: PodSpec): string | undefined {
  if (spec.restartPolicy !== "Never" && spec.restartPolicy !== "OnFailure") {
    return `The pod's restartPolicy is Always, so it never ends and tandem leaves it alone. Use Never or OnFailure, or remove the ${domain} annotations.`;
  }
  if (isWindows(spec)) {
    return `This is a Windows pod, and tandem leaves it alone: its agent runs on Linux only. Use native sidecars, and remove the ${domain} annotations.`;
  }
  if (allContainers(spec).length > limits.containers) {
    return `The pod has more than the limit of ${limits.containers} containers, so tandem leaves it alone.`;
  }
  const [kind] = spec.containers.flatMap(unknownHookKinds);
  return (
    kind &&
    `A lifecycle hook of kind ${printable(kind, 40)} is newer than this tandem, which leaves the pod alone. Upgrade tandem.`
  );
}
