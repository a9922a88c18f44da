import type { Annotations, KubeObject } from "../api/objects.ts";
import { modeKey } from "../names.ts";
import { type Annotation, annotations as allOptions } from "./annotations.ts";
import { cite, readConfig } from "./config.ts";
import { isConfigKey, splitKey } from "./keys.ts";
import { keyword, limits } from "./values.ts";

/** What a namespace's label and annotations say. A mistake there is reported and skipped, so that it blocks no pod. */

export const modes = ["audit", "enforce"] as const;
export type Mode = (typeof modes)[number];

export interface NamespaceConfig {
  mode: Mode | undefined;
  /** The annotations that are valid and allowed. There are none without a mode. */
  defaults: Annotations;
  problems: string[];
}

const refusedOptions = new Map(
  Object.entries<Annotation>(allOptions).map(([option, { notOnNamespace }]) => [option, notOnNamespace]),
);

const modeValue = keyword(modes);

export function namespaceMode(namespace: KubeObject | undefined): Mode | undefined {
  const text = namespace?.metadata?.labels?.[modeKey];
  return text === undefined ? undefined : modeValue.safeParse(text).data;
}

export function readNamespace(namespace: KubeObject | undefined): NamespaceConfig {
  const { labels = {}, annotations = {} } = namespace?.metadata ?? {};
  const entries = Object.entries(annotations).filter(([key]) => isConfigKey(key, false));
  const mode = namespaceMode(namespace);
  if (!mode) return { mode, defaults: {}, problems: problemsWithoutMode(labels[modeKey], entries) };
  const checked = entries
    .slice(0, limits.annotations)
    .map(([key, text]) => ({ key, text, problem: problemOf(key, text) }));
  return {
    mode,
    defaults: Object.fromEntries(checked.filter(({ problem }) => !problem).map(({ key, text }) => [key, text])),
    problems: checked.flatMap(({ problem }) => (problem ? [`The namespace's annotation ${problem}`] : [])),
  };
}

function problemsWithoutMode(label: string | undefined, entries: [string, string][]): string[] {
  if (label !== undefined) {
    const problem = modeValue.safeParse(label).error?.issues[0]?.message;
    return [`The namespace's label ${cite({ key: modeKey, text: label })} ${problem} It has no effect.`];
  }
  return entries
    .slice(0, 1)
    .map(
      ([key, text]) =>
        `The namespace's annotation ${cite({ key, text })} has no effect, because the namespace lacks the label ${modeKey}. Set that label to audit or enforce, or move the annotation to a Job or a CronJob.`,
    );
}

function problemOf(key: string, text: string): string | undefined {
  const { prefix, name } = splitKey(key);
  const refusal = refusedOptions.get(prefix ?? name);
  if (refusal) return `${cite({ key, text })} has no effect, because that key ${refusal}.`;
  const read = readConfig([{ [key]: text }], false);
  return read.kind === "invalid" ? `${read.problems[0]} It has no effect.` : undefined;
}

/** The namespace as it would be with the label set to enforce. */
export function underEnforce(namespace: KubeObject | undefined): KubeObject {
  return { metadata: { ...namespace?.metadata, labels: { [modeKey]: "enforce" } } };
}
