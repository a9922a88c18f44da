import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import type { AddressInfo } from "node:net";
import { kubeconfig } from "../../hack/cluster/provider.ts";
import { loadKubeConfig } from "../../src/kubeconfig/load.ts";

/** Sits on loopback in front of the real API server, and spoils what passes on request. */
export async function startFaultProxy(token: string) {
  const cluster = loadKubeConfig({ kubeconfig }, {}).getCurrentCluster();
  const agent = new https.Agent({ ca: atob(cluster?.caData ?? ""), keepAlive: true });
  const watches = new Map<http.ServerResponse, http.IncomingMessage>();
  const state = { throttled: false, refusals: 0, lists: 0, watches };

  const server = http.createServer((request, response) => {
    const url = new URL(request.url ?? "", cluster?.server);
    const isWatch = url.searchParams.has("watch");
    if (state.throttled) {
      state.refusals++;
      response.writeHead(429, { "retry-after": "1" }).end("{}");
      return;
    }
    if (url.pathname === "/api/v1/pods" && !isWatch) state.lists++;
    const headers = { ...request.headers, host: url.host, authorization: `Bearer ${token}` };
    const upstream = https.request(url, { method: request.method, headers, agent }, (answer) => {
      response.writeHead(answer.statusCode ?? 502, answer.headers).flushHeaders();
      answer.on("error", () => response.destroy()).pipe(response);
      if (isWatch) watches.set(response, answer);
    });
    request.pipe(upstream).on("error", () => response.destroy());
    response.on("close", () => {
      watches.delete(response);
      if (!response.writableFinished) upstream.destroy();
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address() as AddressInfo;

  return {
    port,
    state,
    /** Open watches stay open and say no more. */
    stall() {
      for (const [response, answer] of watches) answer.unpipe(response);
    },
    reset() {
      for (const response of watches.keys()) response.socket?.resetAndDestroy();
    },
    /** Open watches get the error that the API server sends when their version has been compacted away. */
    expire() {
      this.stall();
      for (const response of watches.keys())
        response.end(`${JSON.stringify({ type: "ERROR", object: { code: 410, message: "too old" } })}\n`);
    },
    close() {
      server.close();
      server.closeAllConnections();
    },
    reopen: () => once(server.listen(port, "127.0.0.1"), "listening"),
  };
}
