import { readFileSync } from "node:fs";
import { dirname, resolve, sep } from "node:path";
import { parse } from "yaml";
import { z } from "zod";
import { didYouMean, printable, quote } from "../text.ts";

/** Reads kubeconfig files as kubectl does. The library's reader drops fields, and refuses faults in entries that are not used. */

const text = z.string().optional();
const texts = z.array(z.string()).optional();

const execPlugin = z.object({
  apiVersion: z.string().default("client.authentication.k8s.io/v1beta1"),
  command: z.string().min(1),
  args: texts,
  env: z.array(z.object({ name: z.string(), value: z.string().default("") })).optional(),
  installHint: text,
  provideClusterInfo: z.boolean().optional(),
  interactiveMode: z.enum(["Never", "IfAvailable", "Always"]).default("IfAvailable"),
});

const shapes = {
  context: z.object({ cluster: z.string().default(""), user: text, namespace: text }),
  cluster: z.object({
    server: z.string().min(1),
    "certificate-authority": text,
    "certificate-authority-data": text,
    "insecure-skip-tls-verify": z.boolean().optional(),
    "tls-server-name": text,
    "proxy-url": text,
    extensions: z.array(z.object({ name: z.string(), extension: z.unknown().optional() })).optional(),
  }),
  user: z.object({
    token: text,
    tokenFile: text,
    // kubectl ignores this spelling, but the library reads it.
    "token-file": text,
    "client-certificate": text,
    "client-certificate-data": text,
    "client-key": text,
    "client-key-data": text,
    username: text,
    password: text,
    as: text,
    "as-uid": text,
    "as-groups": texts,
    "as-user-extra": z.record(z.string(), z.array(z.string())).optional(),
    "auth-provider": z.unknown().optional(),
    exec: execPlugin.optional(),
  }),
};

export type ExecPlugin = z.infer<typeof execPlugin>;
export type ClusterEntry = z.infer<typeof shapes.cluster>;
export type UserEntry = z.infer<typeof shapes.user>;

/** One context, with every path in it made absolute. */
export interface Selection {
  name: string;
  namespace: string | undefined;
  cluster: ClusterEntry;
  user: UserEntry;
}

const entries = z.array(z.looseObject({ name: z.coerce.string() })).default([]);
const fileShape = z.object({ "current-context": text, contexts: entries, clusters: entries, users: entries });
type File = z.infer<typeof fileShape> & { path: string };

/** For each name, and for the current context, the first file that has it wins. */
export function selectContext(paths: string[], wanted: string | undefined): Selection {
  const files = paths.map(readFile);
  const name = wanted || files.map((file) => file["current-context"]).find(Boolean) || "";
  const context = find(files, "context", name)?.entry;
  const cluster = context && find(files, "cluster", context.cluster);
  if (!context || !cluster) {
    const names = files.flatMap(({ contexts }) => contexts.map((entry) => entry.name));
    const hint = context ? "" : didYouMean(name, names);
    throw new Error(`the kubeconfig has no cluster for the context ${quote(name)}.${hint} Choose one with --context.`);
  }
  const user = find(files, "user", context.user ?? "");
  const caFile = within(cluster.folder, cluster.entry["certificate-authority"]);
  return {
    name,
    namespace: context.namespace || undefined,
    cluster: { ...cluster.entry, "certificate-authority": caFile },
    user: user ? withAbsolutePaths(user.entry, user.folder) : {},
  };
}

function readFile(path: string): File {
  try {
    // Go reads a null as an absent field.
    const withoutNulls = (_: unknown, value: unknown): unknown => value ?? undefined;
    const options = { merge: true, uniqueKeys: false, prettyErrors: false, logLevel: "error" } as const;
    return { ...checked(fileShape, parse(readFileSync(path, "utf8"), withoutNulls, options) ?? {}), path };
  } catch (cause) {
    throw new Error(`cannot read the kubeconfig ${path}`, { cause });
  }
}

function checked<T>(shape: z.ZodType<T>, value: unknown): T {
  const parsed = shape.safeParse(value);
  if (parsed.success) return parsed.data;
  const [issue] = parsed.error.issues;
  throw new Error(printable(`${issue?.path.join(".") || "it"} is malformed: ${issue?.message}`, 300));
}

type Entries = { [Kind in keyof typeof shapes]: z.infer<(typeof shapes)[Kind]> };
const shapeOf: { [Kind in keyof Entries]: z.ZodType<Entries[Kind]> } = shapes;

function find<Kind extends keyof Entries>(
  files: File[],
  kind: Kind,
  name: string,
): { entry: Entries[Kind]; folder: string } | undefined {
  for (const file of files) {
    const named = file[`${kind}s`].find((entry) => entry.name === name);
    if (!named) continue;
    try {
      return { entry: checked(shapeOf[kind], named[kind] ?? {}), folder: dirname(file.path) };
    } catch (cause) {
      throw new Error(`cannot use the ${kind} ${quote(name)} of the kubeconfig ${file.path}`, { cause });
    }
  }
  return undefined;
}

function within(folder: string, path: string | undefined): string | undefined {
  return path ? resolve(folder, path) : undefined;
}

function withAbsolutePaths(user: UserEntry, folder: string): UserEntry {
  const { exec } = user;
  return {
    ...user,
    tokenFile: within(folder, user.tokenFile || user["token-file"]),
    "client-certificate": within(folder, user["client-certificate"]),
    "client-key": within(folder, user["client-key"]),
    // A bare name is looked for on the PATH.
    exec: exec?.command.includes(sep) ? { ...exec, command: resolve(folder, exec.command) } : exec,
  };
}
