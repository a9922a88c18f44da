import { type KubeObject, timeOf } from "../../api/objects.ts";
import type { Page } from "../../kube/client.ts";
import { pathOf } from "../../kube/paths.ts";
import { operatorName } from "../../names.ts";
import { type Collection, collectionDocument } from "../../status/collection.ts";
import { parseJson, printable } from "../../text.ts";
import { type ClusterFlags, type Connection, connect, scopeText } from "../cluster/connection.ts";
import { getThrough } from "../cluster/port-forward.ts";
import { type Format, serialize } from "../output/serialize.ts";
import { age, table } from "../output/terminal.ts";

export interface StatusFlags extends ClusterFlags {
  output: Format;
  cronjob?: string;
  job?: string;
  state?: string;
  limit: number;
  operatorNamespace: string;
  statusPort: number;
}

type Fetch = (href: string) => Promise<Collection>;
type Row = Record<string, string | number | boolean | null | undefined>;

export async function status(flags: StatusFlags): Promise<void> {
  const connection = await connect(flags);
  const target = {
    namespace: flags.operatorNamespace,
    pod: await readyOperator(connection, flags.operatorNamespace),
    port: flags.statusPort,
  };
  const fetch: Fetch = async (href) => {
    const body = await getThrough(connection.config, target, href).catch((cause: unknown) => {
      throw new Error(
        `cannot forward to port ${target.port} of ${target.pod}, which takes pods/portforward in ${target.namespace}`,
        { cause },
      );
    });
    const { collection } = collectionDocument.safeParse(parseJson(body)).data ?? {};
    if (!collection)
      throw new Error(`port ${target.port} of ${target.pod} is not the status API. Check --status-port.`);
    if (collection.error) throw new Error(collection.error.message);
    return collection;
  };
  const filters = { namespace: connection.namespace, cronJob: flags.cronjob, job: flags.job, state: flags.state };
  const runs = await searchRuns(fetch, filters, flags.limit);
  if (flags.output !== "text") console.log(serialize(runs, flags.output));
  else
    console.log(
      runs.length > 0 ? report(runs, connection.namespace === undefined) : `No runs ${scopeText(connection)}.`,
    );
}

/** It knows the root's address and the names of relations. Every other address comes from the server. */
export async function searchRuns(
  fetch: Fetch,
  filters: Record<string, string | undefined>,
  limit: number,
): Promise<Row[]> {
  const query = (await fetch("http://localhost/")).queries?.find(({ rel }) => rel === "search");
  if (!query) throw new Error("the status API offers no search. Use the tandem command of the operator's version.");
  const filled = new URL(query.href);
  for (const { name } of query.data) if (filters[name]) filled.searchParams.set(name, filters[name]);
  const runs: Row[] = [];
  for (let href: string | undefined = filled.href; href && runs.length < limit; ) {
    const { items = [], links }: Collection = await fetch(href);
    runs.push(...items.map(({ data }) => Object.fromEntries(data.map(({ name, value }) => [name, value]))));
    href = links?.find(({ rel }) => rel === "next")?.href;
  }
  return runs.slice(0, limit);
}

interface OperatorPod extends KubeObject {
  status?: { conditions?: { type: string; status: string }[] };
}

/** The oldest replica remembers the most. */
async function readyOperator({ client }: Connection, namespace: string): Promise<string> {
  const { items } = await client.get<Page<OperatorPod>>(pathOf("pods", namespace), {
    labelSelector: `app.kubernetes.io/name=${operatorName}`,
  });
  const name = items
    .filter(
      (pod) =>
        !pod.metadata?.deletionTimestamp &&
        pod.status?.conditions?.some((c) => c.type === "Ready" && c.status === "True"),
    )
    .toSorted((a, b) => (timeOf(a.metadata?.creationTimestamp) ?? 0) - (timeOf(b.metadata?.creationTimestamp) ?? 0))[0]
    ?.metadata?.name;
  if (!name)
    throw new Error(
      `no operator pod is ready in the namespace ${namespace}. Install tandem, or use "tandem scan", which needs none.`,
    );
  return name;
}

function report(runs: Row[], withNamespace: boolean): string {
  const columns = Object.entries({
    ...(withNamespace && { namespace: "NAMESPACE" }),
    pod: "POD",
    job: "JOB",
    cronJob: "CRONJOB",
    state: "STATE",
    strategy: "STRATEGY",
    attempts: "ATTEMPTS",
    exitCodes: "EXIT CODES",
  });
  const rows = runs.map((run) => [
    ...columns.map(([name]) => String(run[name] ?? "")),
    age(Date.now() - (timeOf(String(run.created)) ?? 0)),
  ]);
  const reasons = runs.flatMap(({ pod, why }) => (why ? [`\n${printable(`${pod}: ${why}`)}`] : []));
  return [table([...columns.map(([, title]) => title), "AGE"], rows), ...reasons].join("\n");
}
