import { pino } from "pino";
import type { KubeObject } from "../../src/api/objects.ts";
import type { Query } from "../../src/kube/client.ts";
import { Informer } from "../../src/kube/informer.ts";
import { api } from "../cluster/api.ts";

export interface Watch<T> {
  path: string;
  query?: Query;
  signal: AbortSignal;
  /** Gets each state of each object, and its last state again when it has gone. */
  onChange: (object: T, gone: boolean) => void;
}

/** Follows a collection until the signal aborts, also across restarts of the API server. */
export function watch<T extends KubeObject>({ path, query, signal, onChange }: Watch<T>): void {
  const informer = new Informer<T>({
    client: api(),
    path,
    query,
    trim: (object) => object,
    onChange(before, after) {
      const object = after ?? before;
      if (object) onChange(object, !after);
    },
    onRestart() {},
    log: pino({ enabled: false }),
  });
  void informer.run(signal);
}

/** A container's log as lines. */
export async function readLog(podPath: string, query: Query): Promise<string[]> {
  const lines: string[] = [];
  const onLine = (line: string): void => void lines.push(line);
  await api().stream(`${podPath}/log`, query, { idleMs: 30_000, signal: new AbortController().signal, onLine });
  return lines;
}
