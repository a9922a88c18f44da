import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, join } from "node:path";
import { KubeConfig } from "@kubernetes/client-node/dist/config.js";

export interface ClusterChoice {
  kubeconfig?: string;
  context?: string;
}

/**
 * Follows kubectl's order, and gives nothing where the pod's service account is to be used.
 * The library's own default would fall back to localhost:8080 instead of failing.
 */
export function kubeconfigFiles({ kubeconfig, context }: ClusterChoice, env: NodeJS.ProcessEnv): string[] | undefined {
  const listed = env.KUBECONFIG ? env.KUBECONFIG.split(delimiter) : [join(homedir(), ".kube", "config")];
  const files = kubeconfig ? [kubeconfig] : listed.filter((file) => file && existsSync(file));
  if (files.length > 0) return files;
  if (!env.KUBERNETES_SERVICE_HOST || env.KUBECONFIG || context)
    throw new Error(`found no kubeconfig at ${listed.join(" or ")}. Pass --kubeconfig, or set KUBECONFIG.`);
  return undefined;
}

export function inClusterConfig(): KubeConfig {
  const config = new KubeConfig();
  config.loadFromCluster();
  return config;
}
