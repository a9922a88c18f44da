import { readFileSync } from "node:fs";
import type { RequestOptions } from "node:https";
import type { Cluster, User } from "@kubernetes/client-node";
import { KubeConfig } from "@kubernetes/client-node/dist/config.js";
import { quote } from "../text.ts";
import { execCredentials } from "./exec-plugin.ts";
import { type ClusterChoice, inClusterConfig, kubeconfigFiles } from "./locate.ts";
import { proxyFor } from "./proxy.ts";
import { type ClusterEntry, type Selection, selectContext, type UserEntry } from "./select-context.ts";

export function loadKubeConfig(choice: ClusterChoice, env: NodeJS.ProcessEnv): KubeConfig {
  const files = kubeconfigFiles(choice, env);
  return files ? new SelectedConfig(selectContext(files, choice.context), env) : inClusterConfig();
}

/** The library keeps TLS, proxy connections and auth providers. Token files, plugins and impersonation are done here. */
class SelectedConfig extends KubeConfig {
  readonly #impersonation: Record<string, string | string[]>;

  constructor({ name, namespace, cluster, user }: Selection, env: NodeJS.ProcessEnv) {
    super();
    const target = libraryCluster(name, cluster, env);
    // kubectl sends no credentials over plain HTTP.
    const login = target.server.startsWith("https:") ? user : {};
    this.loadFromOptions({
      clusters: [target],
      users: [libraryUser(name, login)],
      contexts: [{ name, cluster: name, user: name, namespace }],
      currentContext: name,
    });
    const authenticate = authenticator(login, cluster, env);
    this.addAuthenticator({
      isAuthProvider: () => true,
      applyAuthentication: (_, options) => authenticate(options as RequestOptions),
    });
    this.#impersonation = impersonationHeaders(user);
  }

  override async applyToHTTPSOptions(options: Parameters<KubeConfig["applyToHTTPSOptions"]>[0]): Promise<void> {
    await super.applyToHTTPSOptions(options);
    Object.assign(options, { headers: { ...options.headers, ...this.#impersonation } });
  }
}

function libraryCluster(name: string, cluster: ClusterEntry, env: NodeJS.ProcessEnv): Cluster {
  const address = cluster.server.includes("://") ? cluster.server : `http://${cluster.server}`;
  const url = URL.canParse(address) ? new URL(address) : undefined;
  if (!url || !/^https?:$/.test(url.protocol))
    throw new Error(`the kubeconfig's server ${quote(cluster.server)} is not a URL such as https://HOST:6443.`);
  return {
    name,
    server: (url.origin + url.pathname).replace(/\/$/, ""),
    caFile: cluster["certificate-authority"],
    caData: cluster["certificate-authority-data"],
    // The library refuses plain HTTP, as `kubectl proxy` serves it, unless this is set.
    skipTLSVerify: cluster["insecure-skip-tls-verify"] === true || url.protocol === "http:",
    tlsServerName: cluster["tls-server-name"],
    proxyUrl: cluster["proxy-url"] || proxyFor(url, env),
  };
}

function libraryUser(name: string, user: UserEntry): User {
  return {
    name,
    certFile: user["client-certificate"],
    certData: user["client-certificate-data"],
    keyFile: user["client-key"],
    keyData: user["client-key-data"],
    username: user.username,
    password: user.password,
    authProvider: user["auth-provider"],
  };
}

/** As with kubectl, a plugin runs only for a user who has no other credentials. */
function authenticator(
  user: UserEntry,
  cluster: ClusterEntry,
  env: NodeJS.ProcessEnv,
): (options: RequestOptions) => Promise<void> {
  const hasOwn =
    user.token || user.tokenFile || user.username || user["client-certificate"] || user["client-certificate-data"];
  const fromPlugin = user.exec && !hasOwn ? execCredentials(user.exec, cluster, env) : undefined;
  return async (options) => {
    const credential = await fromPlugin?.();
    const token = credential?.token ?? currentToken(user);
    if (token) Object.assign(options, { headers: { ...options.headers, Authorization: `Bearer ${token}` } });
    if (credential?.clientCertificateData)
      Object.assign(options, { cert: credential.clientCertificateData, key: credential.clientKeyData });
  };
}

/** The file is read each time, because tokens rotate. It wins over a token in the kubeconfig. */
function currentToken({ token, tokenFile }: UserEntry): string | undefined {
  try {
    return (tokenFile && readFileSync(tokenFile, "utf8").trim()) || token;
  } catch (cause) {
    if (token) return token;
    throw new Error("cannot read the kubeconfig's tokenFile", { cause });
  }
}

function impersonationHeaders(user: UserEntry): Record<string, string | string[]> {
  const extras = Object.entries(user["as-user-extra"] ?? {});
  const headers = Object.entries({
    "Impersonate-Uid": user["as-uid"],
    "Impersonate-Group": user["as-groups"],
    ...Object.fromEntries(extras.map(([key, values]) => [`Impersonate-Extra-${encodeURIComponent(key)}`, values])),
  }).flatMap(([name, value]) => (value?.length ? [[name, value] as const] : []));
  if (user.as) return { "Impersonate-User": user.as, ...Object.fromEntries(headers) };
  // Going on would use more rights than the kubeconfig's author meant.
  if (headers.length > 0)
    throw new Error('the kubeconfig impersonates groups, a uid or extras, but no user. Add "as".');
  return {};
}
