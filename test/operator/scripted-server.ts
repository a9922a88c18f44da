import { once } from "node:events";
import { writeFileSync } from "node:fs";
import http from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { pino } from "pino";
import { onTestFinished } from "vitest";
import { loopbackKubeconfig } from "../../hack/lib/local-operator.ts";
import { until } from "../../hack/lib/process.ts";
import { type ClientOptions, KubeClient } from "../../src/kube/client.ts";
import { loadKubeConfig } from "../../src/kubeconfig/load.ts";
import { scratchFolder } from "../support/folder.ts";

export const log = pino({ enabled: false });
export const soon = <T>(what: string, check: () => T) => until(what, check, 30_000, 5);

export function lifetime(): AbortSignal {
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  return stop.signal;
}

/** A client of a scripted API server on loopback. */
export async function serve(
  handle: (request: http.IncomingMessage, response: http.ServerResponse, query: URLSearchParams) => unknown,
  options: Partial<ClientOptions> = {},
) {
  const server = http.createServer(
    (request, response) => void handle(request, response, new URL(request.url ?? "", "http://localhost").searchParams),
  );
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  const kubeconfig = join(scratchFolder(onTestFinished), "kubeconfig");
  writeFileSync(kubeconfig, loopbackKubeconfig((server.address() as AddressInfo).port));
  return new KubeClient(loadKubeConfig({ kubeconfig }, {}), {
    perSecond: 1000,
    burst: 1000,
    deadlineMs: 20_000,
    ...options,
  });
}
