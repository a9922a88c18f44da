import { batchOwner, type KubeObject } from "../../api/objects.ts";
import { pathOf } from "../../kube/paths.ts";
import { quote } from "../../text.ts";
import type { Input } from "../manifests/input.ts";
import { liveAmong } from "../manifests/owners.ts";
import { parseManifests } from "../manifests/parse.ts";
import type { TypedObject } from "../manifests/sites.ts";
import { type ClusterFlags, type Connection, connect, ifAllowed, readNamespaceObject } from "./connection.ts";

/** Reads the objects that a command line names as kubectl does, and their owners. */

type Resource = "pods" | "jobs" | "cronjobs";

const spellings: [Resource, RegExp][] = [
  ["pods", /^(po|pods?)$/i],
  ["jobs", /^jobs?((\.v1)?\.batch)?$/i],
  ["cronjobs", /^(cj|cronjobs?)((\.v1)?\.batch)?$/i],
];

function targetsOf(words: string[]): { resource: Resource; name: string }[] {
  const [first = "", ...names] = words;
  const whole = first.includes("/") || names.length === 0 ? words : names.map((name) => `${first}/${name}`);
  return whole.map((word) => {
    const [, type = "", name = ""] = /^([^/]+)\/([^/]+)$/.exec(word) ?? [];
    const resource = spellings.find(([, pattern]) => pattern.test(type))?.[0];
    if (resource) return { resource, name };
    throw new Error(`${quote(word)} is not pod/NAME, job/NAME or cronjob/NAME. For a file, use -f.`);
  });
}

export async function readLive(words: string[], flags: ClusterFlags): Promise<Input> {
  const targets = targetsOf(words);
  if (flags.allNamespaces)
    throw new Error(
      "a name is looked up in one namespace. Use -n, or: kubectl get cronjobs -A -o yaml | tandem explain",
    );
  const connection = await connect(flags);
  const { client, namespace } = connection;
  const [named, owners]: [TypedObject[], TypedObject[]] = [[], []];
  for (const { resource, name } of targets) {
    const object = await client.find<TypedObject>(pathOf(resource, namespace, name));
    if (!object)
      throw new Error(
        `there is no ${resource.slice(0, -1)} ${quote(name)} in the namespace ${namespace}. Check the name and -n.`,
      );
    Reflect.deleteProperty(object.metadata ?? {}, "managedFields");
    const job = await ownerOf(object, "Job", connection);
    const cronJob = await ownerOf(job ?? object, "CronJob", connection);
    named.push(object);
    owners.push(...[job, cronJob].filter((owner) => owner !== undefined));
  }
  const around = await readNamespaceObject(connection, namespace ?? "");
  const source = {
    name: `namespace ${namespace}`,
    text: named.map((object) => JSON.stringify(object)).join("\n---\n"),
  };
  const manifests = parseManifests(source).map((manifest) => ({ ...manifest, place: () => source.name }));
  return {
    files: [{ source, manifests }],
    findLive: liveAmong([...named, ...owners, ...(around ? [{ ...around, kind: "Namespace" }] : [])]),
  };
}

/** An owner that may not be read is reported as missing. */
async function ownerOf(
  object: KubeObject,
  kind: "Job" | "CronJob",
  { client, namespace }: Connection,
): Promise<TypedObject | undefined> {
  const name = batchOwner(object, kind)?.name;
  return name ? ifAllowed(client.find(pathOf(kind === "Job" ? "jobs" : "cronjobs", namespace, name))) : undefined;
}
