import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import { HttpsProxyAgent } from "hpagent";
import { z } from "zod";
import { isLoopback, proxyFor } from "../../kubeconfig/proxy.ts";
import { parseJson, printable } from "../../text.ts";

/** Reads a public image through a registry that stands in front of another. It has no login, so it can leak none. */

export interface Call {
  accept: string;
  env: NodeJS.ProcessEnv;
  signal: AbortSignal;
}

/** The registry behind a redirect wants a login. */
export class Redirected extends Error {
  readonly host: string;

  constructor(host: string) {
    super(`${host} wants a login`);
    this.host = host;
  }
}

interface Answer {
  /** Where the redirects ended. */
  url: URL;
  status: number;
  challenge: string;
  body: string;
}

const maxRedirects = 5;
const maxBytes = 8 * 2 ** 20;
const grant = z.object({ token: z.string().optional(), access_token: z.string().optional() });

/** Gives nothing if the registry itself wants a login. */
export async function getAnonymously(url: URL, call: Call): Promise<string | undefined> {
  const first = await follow(url, call);
  const token = first.status === 401 ? await tokenFor(first, call) : undefined;
  const { status, body } = token ? await follow(first.url, call, token) : first;
  if (status === 200) return body;
  if (status !== 401 && status !== 403) throw Object.assign(new Error(body), { statusCode: status });
  if (first.url.origin !== url.origin) throw new Redirected(first.url.host);
  return undefined;
}

async function tokenFor({ url, challenge }: Answer, call: Call): Promise<string | undefined> {
  const parameter = (name: string): string | undefined => new RegExp(`\\b${name}="([^"]*)"`).exec(challenge)?.[1];
  const realm = /^Bearer /i.test(challenge) && parameter("realm");
  if (!realm) return undefined;
  const service = nextAddress(url, realm);
  for (const name of ["service", "scope"]) {
    const value = parameter(name);
    if (value) service.searchParams.set(name, value);
  }
  const granted = grant.safeParse(parseJson((await follow(service, call)).body)).data;
  return granted?.token || granted?.access_token;
}

/** Only a registry on loopback may lead to loopback, which is the one place for plain HTTP. */
function nextAddress(from: URL, location: string): URL {
  const to = new URL(location, from);
  const allowed = isLoopback(to) ? isLoopback(from) && /^https?:$/.test(to.protocol) : to.protocol === "https:";
  if (!allowed)
    throw new Error(`${from.host} leads to ${printable(to.origin, 200)}, which is not a remote HTTPS address.`);
  return to;
}

async function follow(start: URL, { accept, env, signal }: Call, token?: string): Promise<Answer> {
  let url = start;
  for (let redirects = 0; redirects <= maxRedirects; redirects++) {
    const proxy = proxyFor(url, env);
    const headers = { accept, ...(token && url.origin === start.origin && { authorization: `Bearer ${token}` }) };
    const agent = proxy ? new HttpsProxyAgent({ proxy }) : undefined;
    const request = (url.protocol === "http:" ? http : https).get(url, { headers, agent, signal });
    const [response] = (await once(request, "response")) as [http.IncomingMessage];
    const [status, body] = [response.statusCode ?? 0, await bodyOf(response)];
    const { location, "www-authenticate": challenge = "" } = response.headers;
    if (!location || status < 300 || status >= 400) return { url, status, challenge, body };
    url = nextAddress(url, location);
  }
  throw new Error(`${start.host} redirects more than ${maxRedirects} times.`);
}

async function bodyOf(response: http.IncomingMessage): Promise<string> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > maxBytes) throw new Error("the registry's answer is larger than the limit of 8 MiB.");
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}
