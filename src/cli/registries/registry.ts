import client from "@snyk/docker-registry-v2-client";
import { HttpsProxyAgent } from "hpagent";
import { z } from "zod";
import { isLoopback, proxyFor } from "../../kubeconfig/proxy.ts";
import { formatDuration, messageOf, parseJson, printable } from "../../text.ts";
import { getAnonymously, Redirected } from "./anonymous.ts";
import { dockerLogin, type Login } from "./docker-login.ts";

/** Reads what an image runs from its registry. No layer is fetched. */

export interface ImageConfig {
  architecture: string;
  entrypoint: string[];
  cmd: string[];
  stopSignal: string | undefined;
}

export interface Reference {
  registry: string;
  repository: string;
  /** A digest, or else a tag. */
  version: string;
}

const referencePattern =
  /^(?:(localhost(?::\d+)?|[\w-]+(?:\.[\w-]+)+(?::\d+)?|[\w-]+:\d+|\[[\da-f:]+\](?::\d+)?)\/)?([a-z\d][a-z\d._-]*(?:\/[a-z\d][a-z\d._-]*)*)(?::(\w[\w.-]{0,127}))?(?:@(sha\d+:[\da-f]{32,}))?$/;

export function parseReference(image: string): Reference {
  const [, host = "docker.io", path, tag, digest] = referencePattern.exec(image.length > 512 ? "" : image) ?? [];
  if (!path) throw new Error("that is not an image's name. If it holds a placeholder, render the manifest first.");
  const registry = host === "index.docker.io" ? "docker.io" : host;
  const repository = registry === "docker.io" && !path.includes("/") ? `library/${path}` : path;
  return { registry, repository, version: digest ?? tag ?? "latest" };
}

const descriptor = z.object({ digest: z.string().regex(/^sha\d+:[\da-f]+$/) });
const platform = z.object({ os: z.string(), architecture: z.string() });
const imageManifest = z.object({ config: descriptor });
const imageIndex = z.object({ manifests: z.array(descriptor.extend({ platform: platform.optional() })) });
const words = z.array(z.string()).nullish();
const configBlob = platform.extend({
  config: z.object({ Entrypoint: words, Cmd: words, StopSignal: z.string().nullish() }).nullish(),
});

const mediaTypes = [
  "application/vnd.oci.image.index.v1+json",
  "application/vnd.oci.image.manifest.v1+json",
  "application/vnd.docker.distribution.manifest.list.v2+json",
  "application/vnd.docker.distribution.manifest.v2+json",
  "*/*;q=0.1",
].join(", ");

export interface RegistryOptions {
  env: NodeJS.ProcessEnv;
  /** For all that one image takes. */
  timeoutMs: number;
}

/** One configuration for each of the architectures that the image has. */
export async function fetchImage(
  image: string,
  architectures: string[],
  { env, timeoutMs }: RegistryOptions,
): Promise<ImageConfig[]> {
  const reference = parseReference(image);
  const signal = AbortSignal.timeout(timeoutMs);
  let login: Login | undefined;
  try {
    login = await dockerLogin(reference.registry, env, signal);
    return await readConfigs(getter(reference, login, env, signal), reference.version, architectures);
  } catch (error) {
    if (!signal.aborted) throw new Error(explainFailure(error, reference, login));
    throw new Error(
      `${reference.registry} or its credential helper did not answer within ${formatDuration(timeoutMs)}. Try again, or raise --lookup-timeout.`,
    );
  }
}

type Get = (path: string) => Promise<unknown>;

function getter(
  { registry, repository }: Reference,
  login: Login | undefined,
  env: NodeJS.ProcessEnv,
  signal: AbortSignal,
): Get {
  const base = new URL(`https://${registry === "docker.io" ? "registry-1.docker.io" : registry}`);
  const proxy = proxyFor(base, env);
  const options = {
    signal,
    open_timeout: 0,
    parse_response: false,
    headers: { Accept: mediaTypes },
    // The library's own proxying sends the login to the proxy in the clear, where this opens a tunnel.
    use_proxy_from_env_var: false,
    agent: proxy ? new HttpsProxyAgent({ proxy }) : undefined,
  };
  let protocol = "https:";
  const get: Get = async (path) => {
    const address = `${base.host}/v2/${repository}/${path}`;
    try {
      const { body } = await client.registryCall(address, login?.username, login?.password, { ...options, protocol });
      return parseJson(String(body));
    } catch (error) {
      // The library gives up at a challenge that follows a redirect, and at a token service in another domain.
      if (error instanceof client.AuthenticationError || fieldOf(error, "statusCode") === 401) {
        const body = await getAnonymously(new URL(`${protocol}//${address}`), { accept: mediaTypes, env, signal });
        if (body !== undefined) return parseJson(body);
      }
      // As with Docker, only a registry on loopback may speak plain HTTP.
      if (protocol === "http:" || !isLoopback(base) || fieldOf(error, "code") !== "EPROTO") throw error;
      protocol = "http:";
      return get(path);
    }
  };
  return get;
}

async function readConfigs(get: Get, version: string, architectures: string[]): Promise<ImageConfig[]> {
  const top = await get(`manifests/${version}`);
  const listed = imageIndex.safeParse(top).data?.manifests;
  const chosen = architectures.flatMap(
    (wanted) => listed?.find(({ platform: p }) => p?.os === "linux" && p.architecture === wanted) ?? [],
  );
  if (listed && chosen.length === 0) throw new Error(`it has no image for linux on ${architectures.join(" or ")}.`);
  const manifests = listed ? await Promise.all(chosen.map(({ digest }) => get(`manifests/${digest}`))) : [top];
  return Promise.all(
    manifests.map(async (manifest) => {
      const digest = imageManifest.safeParse(manifest).data?.config.digest;
      const blob = digest ? configBlob.safeParse(await get(`blobs/${digest}`)).data : undefined;
      if (!blob) throw new Error("the registry's answer is not a Docker or OCI container image.");
      const { Entrypoint, Cmd, StopSignal } = blob.config ?? {};
      return {
        architecture: blob.architecture,
        entrypoint: Entrypoint ?? [],
        cmd: Cmd ?? [],
        stopSignal: StopSignal || undefined,
      };
    }),
  );
}

function fieldOf(error: unknown, name: string): unknown {
  return Reflect.get(Object(error), name);
}

function explainFailure(
  error: unknown,
  { registry, repository, version }: Reference,
  login: Login | undefined,
): string {
  const status = fieldOf(error, "statusCode");
  if (error instanceof Redirected)
    return `${registry} sends its requests on to ${error.host}, which wants a login to read ${repository}. None is sent there. Check the name, or name the image by ${error.host}.`;
  if (error instanceof client.AuthenticationError)
    return `${registry} asks for a login at ${printable(error.realmUrl, 200)}, which is another domain or not HTTPS, so none was sent.`;
  if (status === 404) return `${registry} has no ${repository} at ${version}. Check the name and the tag.`;
  if (status === 401 || status === 403) {
    const cause = login ? "refused your login, or that login may not read" : "wants a login to read";
    return `${registry} ${cause} ${repository}. Check the name, and run: docker login ${registry}`;
  }
  const said = printable(messageOf(error), 400);
  if (typeof status === "number") return `${registry} answered with ${status}: ${printable(said, 200)}`;
  if (fieldOf(error, "code") === undefined) return said;
  const hint = /certificate/.test(said)
    ? "For a private CA, set NODE_EXTRA_CA_CERTS."
    : "Check the address and HTTPS_PROXY.";
  return `cannot reach ${registry}: ${said}. ${hint}`;
}
