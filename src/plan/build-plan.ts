import { arrivals, chooseForArrival } from "./arrivals.ts";
import { isMadeNative, needsAgent, type Plan, planRevision, type SidecarPlan } from "./format.ts";
import { inStartOrder, podGraceFor, withStopHooks } from "./order.ts";
import { planPrimary } from "./primary.ts";
import { planSidecar } from "./sidecar.ts";
import { chooseStrategies, withinGracePeriod } from "./strategy.ts";
import type { Surroundings } from "./surroundings.ts";
import {
  awaitedByPrimary,
  lateHookAmong,
  planClock,
  planInitWaits,
  skippedWaitWarnings,
  withPatientStartupProbes,
  withStartOrder,
} from "./waiting.ts";

/** Plans the sidecars, then who waits for them, and then the primaries, which do only what that leaves to them. */
export function buildPlan(around: Surroundings, madeNative: SidecarPlan[], copiesAgent: boolean): Plan {
  const { spec, config, roles } = around;
  const arrived = arrivals(config, spec).filter(({ name }) => !madeNative.some((s) => s.name === name));
  const choices = [...arrived.map((c) => chooseForArrival(c, around)), ...chooseStrategies(around)].map((choice) =>
    withinGracePeriod(choice, around),
  );
  const hooked = lateHookAmong(choices, around);
  const skipsWait = hooked && `the postStart hook of ${hooked.name} may need the primary`;
  const planned = choices.map((choice) => planSidecar(choice, skipsWait, around));
  const all = inStartOrder([...madeNative, ...planned.map(({ sidecar }) => sidecar)], config, spec);
  const watched = all.filter(({ strategy }) => strategy === "watch");
  const ordered = withStopHooks(all.filter((s) => !watched.includes(s)));

  const initWaits = planInitWaits(ordered, Boolean(hooked), around);
  const duty = {
    needsAgent: awaitedByPrimary(ordered, initWaits).length > 0 || ordered.some((s) => s.stopsByHook),
    skipsWait: Boolean(hooked),
  };
  const primaries = roles.primaries.map((container) => planPrimary(container, spec, around.primary, duty));
  const hasInit = ordered.some(isMadeNative) || initWaits.length > 0 || (copiesAgent && needsAgent(ordered));
  return withPatientStartupProbes({
    version: 1,
    revision: planRevision,
    ...planClock(ordered, around),
    addsInitContainers: (hasInit && !spec.initContainers?.length) || undefined,
    podGraceMs: podGraceFor(ordered, around.podGraceMs),
    onSidecarFailure: config.pod["on-sidecar-failure"]?.value ?? "continue",
    primaries,
    sidecars: withStartOrder(ordered, primaries, around),
    watched: watched.length > 0 ? watched : undefined,
    initWaits: initWaits.length > 0 ? initWaits : undefined,
    warnings: [
      ...[...madeNative, ...planned].flatMap(({ warnings = [] }) => warnings),
      ...skippedWaitWarnings(hooked, ordered, around),
    ],
  });
}
