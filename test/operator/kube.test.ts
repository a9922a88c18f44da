import type http from "node:http";
import { json } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { pino } from "pino";
import { describe, expect, test } from "vitest";
import { ApiError, isRefusal } from "../../src/kube/client.ts";
import { Informer } from "../../src/kube/informer.ts";
import { Election } from "../../src/kube/lease.ts";
import { ListReader } from "../../src/kube/list-reader.ts";
import { pathOf } from "../../src/kube/paths.ts";
import { KeyedQueue } from "../../src/kube/queue.ts";
import { TokenBucket } from "../../src/kube/timing.ts";
import { seed } from "../support/planning.ts";
import { lifetime, log, serve, soon } from "./scripted-server.ts";

/** The client's own behaviour, against a scripted server. What Kubernetes does is tested on the cluster. */

describe("the API client", () => {
  test("keeps its connection, and waits as long as Retry-After says", async () => {
    const calls: { at: number; port?: number }[] = [];
    const client = await serve((request, response) => {
      response
        .writeHead(calls.push({ at: Date.now(), port: request.socket.remotePort }) === 1 ? 429 : 200, {
          "retry-after": "1",
        })
        .end("{}");
    });
    await client.create("/x", {});
    expect(calls.map(({ port }) => port)).toEqual([calls[0]?.port, calls[0]?.port]);
    expect(calls[1]!.at - calls[0]!.at).toBeGreaterThanOrEqual(1000);
  });

  test("gives up on a body that hangs", async () => {
    const client = await serve((_, response) => response.write("{"), { deadlineMs: 200 });
    await expect(client.get("/x")).rejects.toThrow("GET /x took more than 200 ms");
  });

  test("lets a burst through, then spaces calls out, and refuses what could not be in time", () => {
    const [bucket, now] = [new TokenBucket(10, 2), performance.now()];
    expect([1, 2, 3, 4, 5].map(() => bucket.reserve(200, now))).toEqual([0, 0, 100, 200, undefined]);
  });

  test.for([
    [403, "forbidden", true],
    [422, "ValidatingAdmissionPolicy 'cap' denied request", true],
    [409, 'admission webhook "policy" denied the request', true],
    [500, 'Internal error occurred: failed calling webhook "policy"', true],
    [409, "the object has been modified", false],
    [404, "not found", false],
    [429, "too many requests", false],
    [500, "etcdserver: leader changed", false],
  ] as const)("%d %s is a refusal: %s", ([code, message, expected]) => {
    expect(isRefusal(new ApiError(code, message))).toBe(expected);
  });

  test("reads any list, cut anywhere, as JSON.parse does", () => {
    const awkward = fc.string({ unit: fc.constantFrom(...'"\\{}[],é') });
    const item = fc.dictionary(awkward, fc.oneof(awkward, fc.jsonValue()));
    const property = fc.property(fc.array(item), item, fc.integer({ min: 1, max: 60 }), (items, metadata, size) => {
      const text = JSON.stringify({ before: metadata, items, metadata }, null, size % 3);
      const read: unknown[] = [];
      const reader = new ListReader((value) => read.push(value));
      for (let at = 0; at < text.length; at += size) reader.write(text.slice(at, at + size));
      expect({ ...(reader.end() as object), items: read }).toEqual(JSON.parse(text));
    });
    fc.assert(property, { seed, numRuns: 500 });
  });

  test("passes on a list's item before its page is complete, and fails if the page is cut short", async () => {
    let page: http.ServerResponse | undefined;
    const client = await serve((_, response) => (page = response).write('{"items":[{"a":1},{"b":'));
    const items: unknown[] = [];
    const listing = client.list("/x", {}, (item) => items.push(item));
    await soon("the first item", () => items.length);
    page?.end();
    await expect(listing).rejects.toThrow("JSON");
    expect(items).toEqual([{ a: 1 }]);
  });

  test("keeps a forged name inside its path", () => {
    expect(pathOf("jobs", "a", "../../secrets?x")).toBe("/apis/batch/v1/namespaces/a/jobs/..%2F..%2Fsecrets%3Fx");
    expect(() => pathOf("jobs", "a", "..")).toThrow("cannot be");
  });
});

describe("list and watch", () => {
  const object = (name: string, resourceVersion: string, uid = name) => ({ metadata: { name, uid, resourceVersion } });
  const line = (type: string, value: object) => `${JSON.stringify({ type, object: value })}\n`;

  test("pages, resumes from a bookmark after a stall, and relists after 410", async () => {
    const versions: unknown[] = [];
    const client = await serve((_, response, query) => {
      const page = (items: object[], metadata: object) => response.end(JSON.stringify({ items, metadata }));
      if (!query.has("watch") && versions.length > 0)
        return page([object("a", "8", "new uid"), object("é", "2")], { resourceVersion: "9" });
      if (!query.has("watch"))
        return query.has("continue")
          ? page([object("b", "1")], { resourceVersion: "1" })
          : page([object("a", "1")], { resourceVersion: "1", continue: "x" });
      const count = versions.push(query.get("allowWatchBookmarks") && query.get("resourceVersion"));
      if (count === 2) response.end(line("ERROR", { code: 410 }));
      if (count !== 1) return undefined;
      // The chunks end inside a line, and inside a character.
      const bytes = Buffer.from(line("ADDED", object("é", "2")) + line("BOOKMARK", object("", "5")));
      const cut = bytes.indexOf("é") + 1;
      return response.write(bytes.subarray(0, cut), () => response.write(bytes.subarray(cut)));
    });
    const changes: string[] = [];
    const onChange = (before, after) => changes.push(`${before?.metadata.uid ?? "-"} > ${after?.metadata.uid ?? "-"}`);
    void new Informer<any>({ client, path: "/x", trim: (o) => o, onChange, onRestart() {}, log, idleMs: 1500 }).run(
      lifetime(),
    );
    await soon("the third watch", () => versions.length === 3);
    expect(versions).toEqual(["1", "5", "9"]);
    expect(changes).toEqual(["- > a", "- > b", "- > é", "a > -", "- > new uid", "é > é", "b > -"]);
  });

  test.for<[string, (response: http.ServerResponse) => unknown, boolean]>([
    ["is quiet and is ended by the server", (response) => response.end(), false],
    ["stays quiet", (response) => response.flushHeaders(), false],
    ["has expired", (response) => response.end(line("ERROR", { code: 410 })), false],
    ["is never answered", () => {}, true],
    ["is forbidden", (response) => response.writeHead(403).end(), true],
  ])("a watch that %s is opened again, and warns only of a fault", async ([, answer, warns]) => {
    let watches = 0;
    const client = await serve((_, response, query) => {
      if (!query.has("watch")) response.end('{"items":[],"metadata":{"resourceVersion":"1"}}');
      else if (++watches === 1) answer(response);
    });
    const warnings: string[] = [];
    const loud = pino({ level: "info" }, { write: (text) => warnings.push(text) });
    const options = { client, path: "/x", trim: (o) => o, onChange() {}, onRestart() {}, log: loud, idleMs: 2000 };
    void new Informer<any>(options).run(lifetime());
    await soon("the second watch", () => watches >= 2);
    expect(warnings).toHaveLength(Number(warns));
  });

  test("a backfill does not bring back what the watch has seen deleted", async () => {
    const open: Record<string, http.ServerResponse> = {};
    const client = await serve(({ url }, response, query) => {
      if (query.has("watch") || url?.startsWith("/backfill"))
        open[query.has("watch") ? "watch" : "backfill"] = response;
      else response.end(JSON.stringify({ items: [], metadata: { resourceVersion: "1" } }));
    });
    const informer = new Informer<any>({ client, path: "/x", trim: (o) => o, onChange() {}, onRestart() {}, log });
    void informer.run(lifetime());
    const backfill = informer.backfill("/backfill", {});
    await soon("both calls", () => open.watch && open.backfill);
    open.watch?.write(line("DELETED", object("gone", "2")) + line("ADDED", object("marker", "3")));
    await soon("the marker", () => informer.size);
    open.backfill?.end(JSON.stringify({ items: [object("gone", "1"), object("kept", "1")], metadata: {} }));
    await backfill;
    expect([...informer.values()].map(({ metadata }) => metadata.name)).toEqual(["marker", "kept"]);
  });
});

test("the queue merges a key's changes, never works on it twice at once, retries, and comes back when asked", async () => {
  const steps: string[] = [];
  const queue: KeyedQueue = new KeyedQueue({
    concurrency: 4,
    onError: () => steps.push("error"),
    async work(key) {
      const round = steps.filter((step) => step === "begin").length;
      steps.push("begin");
      if (round === 0) for (const _ of [1, 2]) queue.add(key);
      await sleep(5);
      steps.push("end");
      if (round === 1) throw new Error("once");
      return round === 2 ? 1 : undefined;
    },
  });
  for (const _ of [1, 2]) queue.add("a");
  queue.start(lifetime());
  await soon("four rounds", () => steps.length >= 9);
  expect(steps.join(" ")).toBe("begin end begin end error begin end begin end");
});

test("of two candidates one leads, and the other takes over when it is cut off", async () => {
  let lease: any;
  let cutOff = "";
  const handler = (identity: string) => async (request: http.IncomingMessage, response: http.ServerResponse) => {
    if (identity === cutOff) return response.writeHead(500).end();
    if (request.method === "GET") return response.writeHead(lease ? 200 : 404).end(JSON.stringify(lease));
    const { metadata, spec } = (await json(request)) as any;
    if (metadata.resourceVersion !== lease?.metadata.resourceVersion) return response.writeHead(409).end();
    lease = {
      metadata: { resourceVersion: String(Number(metadata.resourceVersion ?? 0) + 1) },
      spec: { ...lease?.spec, ...spec },
    };
    return response.end("{}");
  };
  const leadersAtElection: number[] = [];
  const elections: Record<string, Election> = {};
  const leaders = () => Object.keys(elections).filter((identity) => elections[identity]?.leading);
  for (const identity of ["a", "b"]) {
    const onElected = () => leadersAtElection.push(leaders().length);
    elections[identity] = new Election({
      client: await serve(handler(identity)),
      namespace: "n",
      name: "l",
      identity,
      onElected,
      log,
      durationMs: 2000,
    });
    void elections[identity].run(lifetime());
  }
  cutOff = await soon("a leader", () => leaders()[0]);
  await soon("the other", () => leaders().some((identity) => identity !== cutOff));
  expect(new Set(leadersAtElection)).toEqual(new Set([1]));
  expect(lease.spec.renewTime).toMatch(/\.\d{6}Z$/);

  // Only the one that was cut off has had a break in its connection.
  const [back, steady] = [elections[cutOff]!, elections[leaders()[0]!]!];
  const restoredAt = Date.now();
  cutOff = "";
  await soon("its calls to be answered", () => back.connectedAt < Date.now() - 100);
  expect([back.connectedAt >= restoredAt, steady.connectedAt < restoredAt]).toEqual([true, true]);
});
