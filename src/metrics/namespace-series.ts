import { Counter, Gauge, type Registry } from "@prometheus-io/client";
import type { RunSummary } from "../assess/summary.ts";

export const outcomeNames = ["succeeded", "failed", "mismatch"] as const;
export type Outcome = (typeof outcomeNames)[number];

export interface FleetSources {
  runs: () => RunSummary[];
  isGone: (namespace: string) => boolean;
}

export const maxNamespaces = 2000;

/** The series that have a namespace's name as a label. They are made for each scrape, so none outlives its namespace. */
export class NamespaceSeries {
  /** The namespace whose pods have been quiet for the longest comes first. */
  readonly #outcomes = new Map<string, Record<Outcome, number>>();

  /** With no outcome, it starts the namespace's series at 0, so that the first case shows as an increase. */
  count(namespace: string, outcome?: Outcome): void {
    const counts = this.#outcomes.get(namespace) ?? { succeeded: 0, failed: 0, mismatch: 0 };
    if (outcome) counts[outcome]++;
    this.#outcomes.delete(namespace);
    this.#outcomes.set(namespace, counts);
    if (this.#outcomes.size > maxNamespaces) this.#outcomes.delete(this.#outcomes.keys().next().value ?? "");
  }

  register(registry: Registry, { runs, isGone }: FleetSources): void {
    const outcomes: Counter<string> = new Counter({
      name: "tandem_namespace_outcomes_total",
      help: "Pods whose sidecars have all ended, by namespace.",
      labelNames: ["namespace", "outcome"],
      registers: [registry],
      collect: () => {
        outcomes.reset();
        for (const [namespace, counts] of this.#outcomes) {
          if (isGone(namespace)) this.#outcomes.delete(namespace);
          else for (const outcome of outcomeNames) outcomes.inc({ namespace, outcome }, counts[outcome]);
        }
      },
    });
    const stuck: Gauge<string> = new Gauge({
      name: "tandem_namespace_pods_stuck",
      help: "Pods that are stuck now, by namespace. An audited pod is one that enforce would end.",
      labelNames: ["namespace", "audited"],
      registers: [registry],
      collect: () => {
        stuck.reset();
        for (const { namespace, state, strategy } of runs()) {
          if (state === "stuck") stuck.inc({ namespace, audited: String(strategy === "audit") });
        }
      },
    });
  }
}
