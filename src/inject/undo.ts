import type { Pod } from "../api/objects.ts";
import type { Config } from "../config/config.ts";
import type { Injection, Plan } from "../plan/format.ts";
import { unwrapCommand } from "./commands.ts";
import { mapContainers, withSpec } from "./edit.ts";
import { replacedHooks, restoreHooks } from "./hooks.ts";
import { type Layout, layoutFor } from "./layout.ts";
import { regularFields, undoNative } from "./native.ts";
import { probeTimings, restoreProbes } from "./probes.ts";
import { containerOrder, restoreOrder } from "./reorder.ts";

/** Another webhook may add a container after tandem's turn. The pod is then planned again, from what its author wrote. */

export function recordInjection(pod: Pod, plan: Plan, config: Config, { suffix }: Layout): Injection {
  const { hostPID, shareProcessNamespace, terminationGracePeriodSeconds = 30 } = pod.spec;
  // With hostPID the sidecar is not PID 1 either, and Kubernetes refuses the two together.
  const shares = plan.sidecars.some((s) => s.strategy === "pkill") && !hostPID && !shareProcessNamespace;
  const extended = plan.podGraceMs > Math.max(terminationGracePeriodSeconds, 0) * 1000;
  return {
    suffix,
    replacedHooks: replacedHooks(pod, plan),
    sharedProcesses: shares || undefined,
    madeNative: regularFields(pod, plan),
    containerOrder: containerOrder(pod, plan, config),
    ...probeTimings(pod, plan),
    podGraceSeconds: extended ? terminationGracePeriodSeconds : undefined,
  };
}

/** Volumes, mounts and the installer stay: other webhooks may have changed them, and each step keeps what it finds. */
export function undoInjection(pod: Pod, earlier: Plan): Pod {
  const { injection } = earlier;
  if (!injection) return pod;
  const layout = layoutFor(injection.suffix);
  const waiters = Object.values(layout.waiters);
  const regular = restoreOrder(undoNative(pod, injection), injection.containerOrder ?? []);
  const restored = mapContainers(regular, (container) =>
    restoreProbes(restoreHooks(unwrapCommand(container, layout), layout, earlier), injection),
  );
  return withSpec(restored, {
    // Revision 1 did not reserve the waiters' names, so there they may be the user's.
    ...(earlier.initWaits && {
      initContainers: restored.spec.initContainers?.filter((c) => !waiters.includes(c.name)),
    }),
    ...(injection.sharedProcesses && { shareProcessNamespace: undefined }),
    ...(injection.podGraceSeconds !== undefined && { terminationGracePeriodSeconds: injection.podGraceSeconds }),
  });
}
