import { type Container, isNativeSidecar } from "../api/objects.ts";
import { cite } from "../config/config.ts";
import { domain } from "../names.ts";
import { formatDuration } from "../text.ts";
import { hasFatalProbe, probeAllowanceSeconds } from "./actions.ts";
import { type Choice, hasLateHook } from "./choice.ts";
import {
  boundedMs,
  type InitWait,
  isAwaited,
  isEndedByAgent,
  isMadeNative,
  type Plan,
  type PrimaryPlan,
  type SidecarPlan,
} from "./format.ts";
import { isUnderWatch, startsFirst } from "./strategy.ts";
import type { Surroundings } from "./surroundings.ts";

/** Who waits for the sidecars, for how long, and how the wait is kept from harming any container. */

const usualStartTimeoutMs = 60_000;

type Clock = Pick<Plan, "startTimeoutMs" | "startTimeoutIsFirm" | "startDeadlineMs" | "waitsUntilDeadline">;

export function planClock(sidecars: SidecarPlan[], { config, roles }: Surroundings): Clock {
  const chosen = config.pod["start-timeout"]?.value;
  const startDeadlineMs = config.pod["start-deadline"]?.value || undefined;
  const allowances = roles.sidecars.flatMap(({ name, startupProbe }) =>
    startupProbe && sidecars.some((s) => s.name === name) ? [boundedMs(probeAllowanceSeconds(startupProbe))] : [],
  );
  const probed = [...roles.primaries, ...roles.sidecars].filter(hasFatalProbe);
  const outwaitsProbe = (s: SidecarPlan): boolean =>
    s.onRetry === "restart" && s.restartOn.length > 0 && probed.some(({ name }) => name !== s.name);
  return {
    startTimeoutMs: chosen ?? Math.max(usualStartTimeoutMs, ...allowances),
    startTimeoutIsFirm: sidecars.some(outwaitsProbe) || undefined,
    startDeadlineMs,
    waitsUntilDeadline: (startDeadlineMs !== undefined && chosen === undefined) || undefined,
  };
}

/** The kubelet can do nothing else while a regular container's postStart hook runs, so the primary must not wait for one. */
export function lateHookAmong(choices: Choice[], around: Surroundings): Container | undefined {
  return choices.find(({ container, strategy }) => strategy !== "native" && hasLateHook(container, around))?.container;
}

export function skippedWaitWarnings(
  hooked: Container | undefined,
  sidecars: SidecarPlan[],
  { config }: Surroundings,
): string[] {
  const unawaited = sidecars.find((s) => isEndedByAgent(s) && isAwaited(s));
  const setting = unawaited && config.containers.get(unawaited.name)?.ready;
  if (!hooked || !unawaited || config.pod["start-timeout"]?.value === 0) return [];
  return [
    `${setting ? `${cite(setting)} is not honoured. ` : ""}The primary does not wait for "${unawaited.name}", because the postStart hook of "${hooked.name}" may need the primary. List "${hooked.name}" before the primary, or set strategy.${domain}/${hooked.name}: native.`,
  ];
}

/** Init containers wait wherever a wrapped primary cannot, or would be too late. */
export function planInitWaits(sidecars: SidecarPlan[], skipsWait: boolean, around: Surroundings): InitWait[] {
  const { spec, config, primary, waits } = around;
  const hasOthers = sidecars.some((s) => !s.stopsLast) || Boolean(spec.initContainers?.some(isNativeSidecar));
  const someBeforeInit = sidecars.some((s) => s.beforeInit);
  // An init container spares the primary's probes, but it would hold a regular sidecar too.
  const sparesProbes = primary.hasFatalProbe && !sidecars.some(isEndedByAgent);
  const stageOf = (s: SidecarPlan): InitWait["stage"] | undefined => {
    const movedFirst = isMadeNative(s) && s.stopsLast;
    if (movedFirst && startsFirst(config, s.name) && (hasOthers || someBeforeInit)) return "stop-last";
    if (s.beforeInit || (movedFirst && someBeforeInit)) return "before-init";
    return primary.cannotWait || skipsWait || sparesProbes ? "primary" : undefined;
  };
  const awaited = sidecars.filter((s) => waits && !isEndedByAgent(s) && isAwaited(s));
  return (["stop-last", "before-init", "primary"] as const)
    .map((stage) => ({ stage, sidecars: awaited.filter((s) => stageOf(s) === stage).map(({ name }) => name) }))
    .filter((wait) => wait.sidecars.length > 0);
}

/** The sidecars that are left for a wrapped primary to wait for. */
export function awaitedByPrimary(sidecars: SidecarPlan[], initWaits: InitWait[] = []): SidecarPlan[] {
  const inInit = (s: SidecarPlan): boolean => initWaits.some((wait) => wait.sidecars.includes(s.name));
  return sidecars.filter((s) => !isUnderWatch(s) && (isEndedByAgent(s) || (isAwaited(s) && !inInit(s))));
}

export function waitsInContainer({ wrapped, skipsWait }: PrimaryPlan): boolean {
  return wrapped && !skipsWait;
}

/** Sentinels start after the regular sidecars that `stop-last` names. Every primary has to be held meanwhile. */
export function withStartOrder(
  sidecars: SidecarPlan[],
  primaries: PrimaryPlan[],
  { config, waits }: Surroundings,
): SidecarPlan[] {
  const first = sidecars
    .filter((s) => startsFirst(config, s.name) && isEndedByAgent(s) && isAwaited(s))
    .map(({ name }) => name);
  if (!waits || first.length === 0 || !primaries.every(waitsInContainer)) return sidecars;
  const follows = (s: SidecarPlan): boolean => s.strategy === "sentinel" && !s.stopsLast && !s.postStart && !s.forWatch;
  return sidecars.map((s) => (follows(s) ? { ...s, startsAfter: first } : s));
}

/** The longest time for which this container may run while the primary's command does not. Its probes get that time back. */
export function longestWaitMs(plan: Plan, name: string): number {
  const { primaries, sidecars, initWaits = [], startTimeoutMs, startDeadlineMs = 0, waitsUntilDeadline } = plan;
  const sidecar = sidecars.find((s) => s.name === name);
  const isMember = sidecar
    ? !sidecar.forWatch && (!sidecar.arrivedNative || sidecar.probe)
    : primaries.some((p) => p.name === name);
  if (!isMember) return 0;
  const inContainer = primaries.some(waitsInContainer) && awaitedByPrimary(sidecars, initWaits).length > 0;
  const count = Number(inContainer) + (sidecar?.strategy === "native" ? initWaits.length : 0);
  return count > 0 ? Math.max(count * startTimeoutMs, waitsUntilDeadline ? startDeadlineMs : 0) : 0;
}

export function deadlineWarnings(plan: Plan, activeDeadlineSeconds: number | undefined): string[] {
  const { sidecars, startTimeoutMs, startDeadlineMs } = plan;
  const awaited = sidecars.find(isAwaited);
  if (!awaited || startDeadlineMs || !activeDeadlineSeconds || startTimeoutMs < activeDeadlineSeconds * 1000) return [];
  return [
    `The primary may wait ${formatDuration(startTimeoutMs)} for "${awaited.name}", which would use up activeDeadlineSeconds. Shorten ${domain}/start-timeout, or set ${domain}/strategy: watch, which never waits.`,
  ];
}

/** A startup probe that the agent enforces gets the wait back too. */
export function withPatientStartupProbes(plan: Plan): Plan {
  const sidecars = plan.sidecars.map(({ startupProbe, ...sidecar }) => ({
    ...sidecar,
    startupProbe: startupProbe && {
      ...startupProbe,
      withinMs: startupProbe.withinMs + longestWaitMs(plan, sidecar.name),
    },
  }));
  return { ...plan, sidecars };
}
