import type { JobSpec, PodSpec } from "../api/objects.ts";
import { domain } from "../names.ts";
import { allSidecars, isEndedByAgent, type Plan } from "./format.ts";
import { restartsOn } from "./restarts.ts";
import { acceptsStandIn } from "./stand-in.ts";

/** Choices that are valid and can still go wrong. */
export function risks(plan: Plan, spec: PodSpec, job?: JobSpec): string[] {
  const found = pkillRisks(plan, spec);
  if (plan.sidecars.some((s) => s.strategy === "pkill") && !plan.sidecars.every(isEndedByAgent)) {
    found.push("pkill shares the process namespace of the whole pod, so its native sidecars are not PID 1 either.");
  }
  return [...found, ...podFailurePolicyRisks(plan, job)];
}

const xcomSidecar = "airflow-xcom-sidecar";

/** Airflow reads the task's result from this container after the primary has ended, and then ends it itself. */
export function xcomRisks(plan: Plan): string[] {
  if (!allSidecars(plan).some(({ name }) => name === xcomSidecar)) return [];
  return [
    `"${xcomSidecar}" would be stopped before Airflow has read the task's XCom from it. Set both ${domain}/primary and ${domain}/sidecars, and leave it out of both lists.`,
  ];
}

function podFailurePolicyRisks(plan: Plan, job: JobSpec | undefined): string[] {
  const sidecars = allSidecars(plan).filter((s) => !s.arrivedNative);
  const fix = `containerName: ${plan.primaries[0]?.name}`;
  const codesAfterStop = {
    sentinel: "ends with the primary's code, so the rule now matches that too",
    pkill: "is killed with 137 when the primary fails, so the rule now sees that code too",
    watch: "is stopped when the primary ends, so the rule now sees the code that it answers with",
    native: "is stopped when the primary ends, so the rule now sees the code that it answers with",
  };
  return (job?.podFailurePolicy?.rules ?? []).flatMap(({ onExitCodes }, index) => {
    if (!onExitCodes) return [];
    const rule = `podFailurePolicy.rules[${index}].onExitCodes`;
    if (!onExitCodes.containerName) {
      return [`${rule} has no containerName, so it also matches the sidecars' codes. Set ${fix}.`];
    }
    const sidecar = sidecars.find(({ name }) => name === onExitCodes.containerName);
    if (!sidecar) return [];
    return [
      `${rule} names the sidecar "${sidecar.name}", which ${codesAfterStop[sidecar.strategy]}. List only codes of the sidecar's own failures, or put a rule with ${fix} before it.`,
    ];
  });
}

export function pkillRisks(plan: Plan, spec: PodSpec): string[] {
  return plan.sidecars.flatMap((sidecar) => {
    const container = spec.containers.find(({ name }) => name === sidecar.name);
    if (sidecar.strategy !== "pkill" || !container) return [];
    const risk = `With pkill, "${sidecar.name}" keeps its own exit code: if it answers the stop signal with anything but 0,`;
    if (!restartsOn(sidecar, 143)) return [`${risk} this Never pod fails. sentinel and native avoid that.`];
    return acceptsStandIn(container)
      ? []
      : [`${risk} it restarts until the Job fails. sentinel and native avoid that.`];
  });
}
