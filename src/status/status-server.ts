import http from "node:http";
import { mediaType } from "./collection.ts";
import type { History } from "./history.ts";
import { type Answer, answer, failure } from "./routes.ts";

export function createStatusServer(history: History): http.Server {
  return http.createServer({ requestTimeout: 10_000 }, (request, response) => {
    const { status, collection } = route(request, history);
    response.writeHead(status, { "content-type": mediaType, allow: "GET, HEAD", "cache-control": "no-store" });
    response.end(JSON.stringify({ collection }));
  });
}

function route({ method, url = "/", headers: { host = "" } }: http.IncomingMessage, history: History): Answer {
  // Links carry the client's own end of its port-forward. Another name would be a web page that rebinds its DNS to loopback.
  const address = `http://${host}${url}`;
  if (!/^(localhost|127(\.\d+){3}|\[::1\])(:\d+)?$/.test(host) || !url.startsWith("/") || !URL.canParse(address)) {
    return failure(new URL("http://localhost"), 400, "Reach this API as localhost, through kubectl port-forward.");
  }
  if (method !== "GET" && method !== "HEAD") return failure(new URL(address), 405, "This API is read-only. Use GET.");
  return answer(new URL(address), history);
}
