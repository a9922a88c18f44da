import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { text } from "node:stream/consumers";
import { isatty } from "node:tty";
import { z } from "zod";
import { parseJson, printable } from "../text.ts";
import type { ClusterEntry, ExecPlugin } from "./select-context.ts";

const status = z
  .object({
    token: z.string().nullish(),
    clientCertificateData: z.string().nullish(),
    clientKeyData: z.string().nullish(),
    expirationTimestamp: z.string().nullish(),
  })
  .refine(({ token, clientCertificateData, clientKeyData }) => token || (clientCertificateData && clientKeyData));

export type ExecCredential = z.infer<typeof status>;

/** Runs the plugin when a credential is first needed and after it has expired. Callers share one run, and so one prompt. */
export function execCredentials(
  plugin: ExecPlugin,
  cluster: ClusterEntry,
  env: NodeJS.ProcessEnv,
): () => Promise<ExecCredential> {
  let latest: Promise<ExecCredential> | undefined;
  let expires = 0;
  const refresh = async (): Promise<ExecCredential> => {
    expires = Number.POSITIVE_INFINITY;
    try {
      const credential = await runPlugin(plugin, cluster, env);
      expires = Date.parse(credential.expirationTimestamp ?? "") || expires;
      return credential;
    } catch (cause) {
      expires = 0;
      throw new Error(`cannot log in with the kubeconfig's plugin ${printable(plugin.command, 200)}`, { cause });
    }
  };
  return () => {
    if (!latest || expires <= Date.now()) latest = refresh();
    return latest;
  };
}

async function runPlugin(plugin: ExecPlugin, cluster: ClusterEntry, env: NodeJS.ProcessEnv): Promise<ExecCredential> {
  const interactive = plugin.interactiveMode !== "Never" && isatty(0);
  if (plugin.interactiveMode === "Always" && !interactive)
    throw new Error("its interactiveMode is Always, and standard input is not a terminal.");
  const spec = { cluster: plugin.provideClusterInfo ? clusterInfo(cluster) : undefined, interactive };
  const child = spawn(plugin.command, plugin.args ?? [], {
    env: {
      ...env,
      ...Object.fromEntries((plugin.env ?? []).map(({ name, value }) => [name, value])),
      KUBERNETES_EXEC_INFO: JSON.stringify({ kind: "ExecCredential", apiVersion: plugin.apiVersion, spec }),
    },
    // A login prompt, or an address to open in a browser, is written to standard error.
    stdio: [interactive ? "inherit" : "ignore", "pipe", "inherit"],
  });
  const [output, [code, signal]] = await Promise.all([text(child.stdout), once(child, "close")]).catch(
    (error: NodeJS.ErrnoException) => {
      if (error.code !== "ENOENT") throw error;
      throw new Error(`it is not installed. ${plugin.installHint?.replace(/\s+/g, " ") ?? "Check the PATH."}`);
    },
  );
  if (code !== 0) throw new Error(`it ended with ${signal ?? `code ${code}`}.`);
  // The output may hold a secret, so it is never quoted.
  const credential = z.object({ status }).safeParse(parseJson(output)).data?.status;
  if (!credential) throw new Error("it printed no ExecCredential with a token, or with a certificate and its key.");
  return credential;
}

function clusterInfo(cluster: ClusterEntry): object {
  const file = cluster["certificate-authority"];
  return {
    server: cluster.server,
    "tls-server-name": cluster["tls-server-name"],
    "insecure-skip-tls-verify": cluster["insecure-skip-tls-verify"] || undefined,
    "certificate-authority-data": file ? readFileSync(file, "base64") : cluster["certificate-authority-data"],
    "proxy-url": cluster["proxy-url"],
    config: cluster.extensions?.find(({ name }) => name === "client.authentication.k8s.io/exec")?.extension ?? null,
  };
}
