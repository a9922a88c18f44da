import fs from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type Pod, type PodStatus, timeOf } from "../../src/api/objects.ts";
import { hasCode } from "../../src/kube/client.ts";
import { pathOf } from "../../src/kube/paths.ts";
import { messageOf } from "../../src/text.ts";
import { api, remove } from "../cluster/api.ts";
import { ctr } from "../cluster/namespaces.ts";
import { images } from "../cluster/provider.ts";
import { conditionOf } from "../lib/kube-types.ts";
import { run, until } from "../lib/process.ts";
import type { JobManifest } from "../lib/workloads.ts";
import { absentImage } from "./container.ts";
import type { Lab } from "./lab.ts";
import { manifestOf } from "./manifest.ts";
import { cancellationLine, hasStopped, type JobRecord, type Outcome, outcomeOf, presentCode } from "./outcome.ts";
import { cancelled, cancelledEarly, type Recipe } from "./recipe.ts";
import { initStuckLine, readyLine } from "./scripts.ts";

// From the pod's start on its node. Most waits for a sidecar that is late have run out by then.
const lateMs = 10_000;
const stalledMs = 20_000;

export interface TrialLimits {
  /** It starts anew with each attempt and with the end of the work, so that a slow Job is not taken for a hung one. */
  timeoutMs: number;
  /** Whether the Job is in a state that it is known to stay in. It is then not given the whole timeout. */
  stalled?: (outcome: Outcome) => boolean;
}

/** One run of one recipe, with or without the annotation. */
export class Trial {
  readonly name: string;
  readonly manifest: JobManifest;
  readonly record: JobRecord = { pods: new Map(), events: new Map(), journal: [] };
  readonly lab: Lab;
  readonly #recipe: Recipe;
  readonly #annotated: boolean;
  readonly #journal: string;
  readonly #id: string;
  readonly #done = new Set<"late Secret" | "late image" | "interruption">();

  constructor(lab: Lab, recipe: Recipe, annotated: boolean, build: typeof manifestOf = manifestOf) {
    this.lab = lab;
    this.#recipe = recipe;
    this.#annotated = annotated;
    this.name = `${annotated ? "with" : "without"}-${recipe.index}`;
    const journal = join(lab.journals, this.name);
    this.#journal = join(journal, "log");
    this.#id = `${lab.namespace}-${this.name}`;
    this.manifest = build(recipe, { name: this.name, annotated, journal, id: this.#id });
    fs.mkdirSync(journal);
    fs.writeFileSync(this.#journal, "");
    fs.chmodSync(journal, 0o755);
    fs.chmodSync(this.#journal, 0o666);
  }

  async run({ timeoutMs, stalled }: TrialLimits): Promise<Outcome> {
    this.lab.records.set(this.name, this.record);
    await this.#create();
    let progress = 0;
    let progressedAt = Date.now();
    for (let movedAt = progressedAt; ; await sleep(250)) {
      const outcome = this.outcome();
      const now = Date.now();
      if (outcome.attempts.length + outcome.work > progress) progressedAt = now;
      progress = outcome.attempts.length + outcome.work;
      if (!stalled?.(outcome)) movedAt = now;
      if (outcome.settled || now - progressedAt > timeoutMs || now - movedAt > stalledMs) return outcome;
      this.#announceReady();
      await this.#deliverLate();
      await this.#interrupt();
    }
  }

  /** As it is now. Events can still come after `run` has returned. */
  outcome(): Outcome {
    this.record.journal = fs.readFileSync(this.#journal, "utf8").split("\n").filter(Boolean);
    const sidecars = this.#recipe.sidecars.map(({ name }) => name);
    return outcomeOf(this.record, sidecars, this.#settled());
  }

  /** Waits for its pods to stop, so that they cannot pile up on the node. Nothing more is read from them. */
  async discard(): Promise<void> {
    const { namespace, records } = this.lab;
    await persist(() => this.#deleteJob());
    const stopped = (): boolean => [...this.record.pods.values()].every(hasStopped);
    const query = { labelSelector: `job-name=${this.name}`, gracePeriodSeconds: "1" };
    if (!stopped()) await persist(() => remove(pathOf("pods", namespace), query));
    // A pod that will not stop has been reported by now, and must not end the whole run.
    await until("the pods to stop", stopped, 30_000, 100).catch(() => {});
    records.delete(this.name);
    if (this.#done.has("late image")) await run(ctr("images", "remove", absentImage(this.#id)));
  }

  #create(): Promise<void> {
    return persist(async () => {
      try {
        await api().create(pathOf("jobs", this.lab.namespace), this.manifest);
      } catch (error) {
        // 409: the answer to an earlier try was lost.
        if (hasCode(error, 400, 422) || /denied the request/.test(messageOf(error)))
          this.record.refusal = messageOf(error);
        else if (!hasCode(error, 409)) throw error;
      }
    });
  }

  #settled(): boolean {
    const { ending, policy } = this.#recipe;
    const { refusal, job, pods, journal } = this.record;
    if (refusal) return true;
    const ended = conditionOf(job) !== undefined;
    if (this.#done.has("interruption") && cancelled(ending))
      return (ended || ending.startsWith("deleted")) && [...pods.values()].every(({ gone }) => gone);
    // The watch of pods can be behind that of Jobs.
    if (ended) return [...pods.values()].every(hasStopped);
    if (this.#annotated) return false;
    if (journal.includes(initStuckLine)) return true;
    // Without tandem the Job never ends, so its primary's result has to do.
    const code = presentCode(this.record);
    return journal.includes("p work") ? code === 0 : code !== undefined && policy === "Never" && ending !== "evicted";
  }

  #firstPod(): Pod | undefined {
    return [...this.record.pods.values()][0]?.pod;
  }

  #announceReady(): void {
    if (!this.#recipe.awaitsReady || this.record.journal.includes(readyLine)) return;
    const status: (PodStatus & { conditions?: { type: string; status: string }[] }) | undefined =
      this.#firstPod()?.status;
    if (status?.conditions?.some((c) => c.type === "Ready" && c.status === "True"))
      fs.appendFileSync(this.#journal, `${readyLine}\n`);
  }

  async #deliverLate(): Promise<void> {
    const late = this.#recipe.sidecars[0]?.behaviour;
    if ((late !== "late Secret" && late !== "late image") || this.#done.has(late)) return;
    const startedAt = timeOf(this.#firstPod()?.status?.startTime);
    if (startedAt === undefined || Date.now() < startedAt + lateMs) return;
    this.#done.add(late);
    if (late === "late image")
      await run(ctr("images", "tag", `docker.io/library/${images.busybox}`, absentImage(this.#id)));
    else await api().create(pathOf("secrets", this.lab.namespace), { metadata: { name: this.#id } });
  }

  async #interrupt(): Promise<void> {
    const { ending, sidecars } = this.#recipe;
    const { journal } = this.record;
    const metadata = this.#firstPod()?.metadata;
    if (cancelled(ending) && metadata?.deletionTimestamp && !journal.includes(cancellationLine))
      fs.appendFileSync(this.#journal, `${cancellationLine}\n`);
    const cue = cancelledEarly(ending) && this.#annotated ? `${sidecars[0]?.name} start` : "p waiting";
    if (!metadata || !journal.includes(cue) || this.#done.has("interruption")) return;
    this.#done.add("interruption");
    const { namespace } = this.lab;
    if (ending === "evicted") await remove(pathOf("pods", namespace, metadata.name));
    else if (ending.startsWith("deleted")) await this.#deleteJob();
    // A deadline that is set on cue cannot pass too early on a busy node.
    else await api().patch(pathOf("jobs", namespace, this.name), { spec: { activeDeadlineSeconds: 1 } });
  }

  #deleteJob(): Promise<void> {
    return remove(pathOf("jobs", this.lab.namespace, this.name), { propagationPolicy: "Background" });
  }
}

/** Repeats a request while the API server is away. */
async function persist(request: () => Promise<void>): Promise<void> {
  await until("the API server to take a request", () => request().then(() => true), 180_000, 1000);
}
