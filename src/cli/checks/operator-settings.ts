import type { V1Container, V1Deployment } from "@kubernetes/client-node";

/** What the operator's Deployment says about how it runs. */

function containerOf(deployment: V1Deployment): V1Container | undefined {
  return deployment.spec?.template.spec?.containers.find(({ name }) => name === "operator");
}

/** The last value of a flag, given as --name=value or as --name value. */
export function flagOf(deployment: V1Deployment, name: string): string | undefined {
  const { command = [], args = [] } = containerOf(deployment) ?? {};
  const words = [...command, ...args].flatMap((word) => /^(--[^=]+)=(.*)$/s.exec(word)?.slice(1) ?? [word]);
  const index = words.lastIndexOf(`--${name}`);
  return index < 0 ? undefined : words[index + 1];
}

export function managesNamespace(deployment: V1Deployment, namespace: string, operatorNamespace: string): boolean {
  const names = (flag: string): string[] => (flagOf(deployment, flag) ?? "").split(/[\s,]+/).filter(Boolean);
  if (names("exclude-namespaces").includes(namespace)) return false;
  const only = names("namespaces");
  return only.length > 0 ? only.includes(namespace) : !["kube-system", operatorNamespace].includes(namespace);
}

export function agentImageOf(deployment: V1Deployment): string | undefined {
  const value = containerOf(deployment)?.env?.find(({ name }) => name === "TANDEM_AGENT_IMAGE")?.value;
  // The kustomization passes the image through an annotation.
  return value?.startsWith("$(") ? deployment.spec?.template.metadata?.annotations?.["tandem-agent-image"] : value;
}
