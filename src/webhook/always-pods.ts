import type { Logger } from "pino";
import type { Pod } from "../api/objects.ts";
import { selectorQuery } from "../api/ownership.ts";
import { hasConfig } from "../config/keys.ts";
import type { KubeClient } from "../kube/client.ts";
import { pathOf } from "../kube/paths.ts";
import { messageOf } from "../text.ts";
import type { EventSender } from "../writers/event-sender.ts";

const lookAfterMs = 2000;
const maxPending = 100;

/**
 * Pods with restartPolicy Always are not watched, and an admission warning about a Deployment's pod reaches only
 * the controller manager's log. So such a pod is looked up once, shortly after admission, and gets an event.
 */
export function alwaysPodWarner(
  client: KubeClient,
  events: EventSender,
  log: Logger,
): (pod: Pod, message: string) => void {
  const pending = new Set<string>();
  return ({ metadata = {} }, message) => {
    const path = pathOf("pods", metadata.namespace);
    const query = {
      fieldSelector: `spec.restartPolicy=Always${metadata.name ? `,metadata.name=${metadata.name}` : ""}`,
      labelSelector: selectorQuery({ matchLabels: metadata.labels }),
      limit: "20",
    };
    const id = JSON.stringify([path, query]);
    if (pending.has(id) || pending.size >= maxPending) return;
    pending.add(id);
    const look = async (): Promise<void> => {
      pending.delete(id);
      await client.list<Pod>(path, query, (target) => {
        if (!hasConfig(target.metadata?.annotations, false)) return;
        events.send({ kind: "Pod", target, reason: "InvalidConfig", key: "Always", message });
      });
    };
    setTimeout(() => {
      look().catch((error: unknown) => log.warn({ path, error: messageOf(error) }, "looking up a pod failed"));
    }, lookAfterMs).unref();
  };
}
