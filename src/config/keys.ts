import type { Annotations } from "../api/objects.ts";
import { domain, statusPrefix } from "../names.ts";
import { nearest } from "../text.ts";
import { schemasFor } from "./annotations.ts";

export { type StrategyChoice, strategyChoices } from "./annotations.ts";

export const podOptions = schemasFor("pod");
export const containerOptions = schemasFor("container");

/** The annotations of the tools that tandem replaces, and the option that each stands for. */
export const legacyKeys = new Map<string, "sidecars" | "primary">([
  ["nrmitchi.com/sidecars", "sidecars"],
  ["lemonade.com/sidecars", "sidecars"],
  ["riskified.com/sidecars", "sidecars"],
  ["pod.kubernetes.io/sidecars", "sidecars"],
  ["riskified.com/main_sidecars", "primary"],
]);

// Kubernetes allows capitals in an annotation's key. Such a key is taken as tandem's, so that it gets a message.
const tandemKey = /^(?:([^/]*)\.)?tandem\.job\/(.*)$/is;

export function isConfigKey(key: string, legacy: boolean): boolean {
  return (tandemKey.test(key) && !key.startsWith(statusPrefix)) || (legacy && legacyKeys.has(key));
}

export function hasConfig(annotations: Annotations | undefined, legacy: boolean): boolean {
  return annotations !== undefined && Object.keys(annotations).some((key) => isConfigKey(key, legacy));
}

export function splitKey(key: string): { prefix: string | undefined; name: string } {
  const [, prefix, name = ""] = tandemKey.exec(key) ?? [];
  return { prefix, name };
}

export function adviceForUnknownKey(key: string): string {
  const { prefix, name } = splitKey(key);
  const [podNames, containerNames] = [Object.keys(podOptions), Object.keys(containerOptions)];
  if (prefix !== undefined) {
    const option = nearest(prefix, containerNames);
    if (podNames.includes(prefix) && !option) return `Did you mean "${domain}/${prefix}"? It is set for the whole pod.`;
    return option
      ? `Did you mean "${option}.${domain}/${name.slice(0, 63).toLowerCase()}"?`
      : `The options for one container are ${containerNames.join(", ")}.`;
  }
  const option = nearest(name, [...podNames, ...containerNames]);
  if (!option) return `The options are ${podNames.join(", ")}.`;
  return podNames.includes(option)
    ? `Did you mean "${domain}/${option}"?`
    : `Did you mean "${option}.${domain}/NAME", with the container's name?`;
}
