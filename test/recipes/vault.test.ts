import fs from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect } from "vitest";
import { tryKubectl } from "../../hack/cluster/cluster.ts";
import { fromCondaForge } from "../../hack/lib/conda.ts";
import { addBusybox, put } from "../../hack/lib/images.ts";
import { statusOf } from "../../hack/lib/pods.ts";
import { run as execute, until } from "../../hack/lib/process.ts";
import * as make from "../../hack/lib/workloads.ts";
import { installWebhook, type MockWebhook } from "../cluster/injector.ts";
import { Scenario, test } from "../cluster/scenario.ts";
import { underTest } from "../support/sidecar-recipes.ts";
import { loadImage } from "./programs.ts";
import { expectEnd, following, jobWith, runs } from "./runs.ts";

const recipe = underTest("Vault agent");
const image = "vault:conda-forge";
const server = new Scenario();
let address = "";

async function loadVault(): Promise<void> {
  const prebuilt = await fromCondaForge({ name: "vault-v2.0.1", packages: ["vault==2.0.1"], programs: ["vault"] });
  const Env = ["PATH=/bin", "HOME=/home/vault", "CHECKPOINT_DISABLE=1", "OPTOUT_LICENSE_REPORTING=true"];
  await loadImage(image, { Env, User: "100" }, async (folder) => {
    await addBusybox(folder);
    await fs.promises.copyFile(join(prebuilt, "vault"), join(folder, "bin/vault"));
    // Vault needs no library, but it does ask for the system's loader.
    const loader = /\/\S*ld-linux\S+/.exec(await execute(["ldd", process.execPath]))?.[0] ?? "";
    fs.copyFileSync(loader, put(folder, loader));
  });
}

/** Calls Vault's API from its own pod. */
function call(path: string, token: string, body?: object) {
  const post = body ? ["--post-data", JSON.stringify(body)] : [];
  const wget = ["wget", "-qO-", `--header=X-Vault-Token: ${token}`, ...post, `http://127.0.0.1:8200/v1/${path}`];
  return tryKubectl(["--namespace", server.namespace, "exec", "pod", "--", ...wget]);
}

const write = async (path: string, body: object) => expect(await call(path, "root", body)).toMatchObject({ code: 0 });

beforeAll(async () => {
  await Promise.all([loadVault(), server.open()]);
  const flags = ["-dev", "-dev-root-token-id=root", "-dev-no-store-token", "-dev-listen-address=0.0.0.0:8200"];
  await server.create(make.pod({ containers: [{ name: "vault", image, command: ["vault", "server", ...flags] }] }));
  const { status } = await server.podWhere("Vault", (pod) => statusOf(pod, "vault")?.ready && pod.status.podIP, "pod");
  address = `http://${status.podIP}:8200`;
  const secret = { data: { password: "open sesame" } };
  await until("Vault to take a secret", async () => (await call("secret/data/job", "root", secret)).code === 0);
  await write("sys/auth/approle", { type: "approle" });
  await write("sys/policies/acl/job", { policy: 'path "secret/data/job" { capabilities = ["read"] }' });
  await write("auth/approle/role/job", {
    token_policies: "job",
    bind_secret_id: false,
    token_bound_cidrs: "0.0.0.0/0",
  });
  await write("auth/approle/role/job/role-id", { role_id: "job" });
});
afterAll(() => server.close());

/** The injector's two containers. Each logs in for itself, and the sidecar also leaves its token where the primary can read it. */
function agent(name: string, isInit: boolean) {
  const tokens = ["/home/vault/.vault-token", ...(isInit ? [] : ["/vault/secrets/token"])];
  const config = {
    exit_after_auth: isInit,
    vault: { address },
    auto_auth: {
      method: { type: "approle", config: { role_id_file_path: "/home/vault/role" } },
      sink: tokens.map((path) => ({ type: "file", config: { path } })),
    },
    template: [
      {
        destination: "/vault/secrets/password",
        contents: '{{ with secret "secret/data/job" }}{{ .Data.data.password }}{{ end }}',
      },
    ],
  };
  const script = [
    "echo job > /home/vault/role",
    "echo $VAULT_CONFIG | base64 -d > /home/vault/config.json",
    "vault agent -config=/home/vault/config.json",
  ];
  const revoke = `/bin/sleep 5 && /bin/vault token revoke -address=${address} -self`;
  return {
    name,
    image,
    command: ["/bin/sh", "-ec"],
    args: [script.join(" && ")],
    env: [{ name: "VAULT_CONFIG", value: btoa(JSON.stringify(config)) }],
    securityContext: { ...make.lockedDown(100), runAsGroup: 1000 },
    volumeMounts: [{ name: `home-${name}`, mountPath: "/home/vault" }],
    ...(!isInit && { lifecycle: { preStop: { exec: { command: ["/bin/sh", "-c", revoke] } } } }),
  };
}

/** A model of the injector, with `agent-revoke-on-shutdown`. */
const injector = (): MockWebhook => ({
  name: "vault-agent-injector-cfg",
  reinvocationPolicy: "Never",
  argument: { init: agent("vault-agent-init", true), sidecar: agent("vault-agent", false) },
  mutate: ({ spec }, { init, sidecar }) => {
    spec.initContainers = [...(spec.initContainers ?? []), init];
    spec.containers.push(sidecar);
    for (const name of ["vault-secrets", `home-${init.name}`, `home-${sidecar.name}`])
      spec.volumes.push({ name, emptyDir: { medium: "Memory" } });
    for (const { volumeMounts } of [...spec.initContainers, ...spec.containers])
      volumeMounts.push({ name: "vault-secrets", mountPath: "/vault/secrets" });
  },
});

describe.concurrent(recipe.title, () => {
  test.for(runs)(
    "gives the secret and revokes its token, under $strategy, after exit $code",
    async (run, { s, onTestFinished }) => {
      onTestFinished(await installWebhook(s, injector()));
      const script = `
        cd /vault/secrets; cat password; echo
        until [ -s token ]; do sleep 0.1; done
        wget -qO- --header "X-Vault-Token: \`cat token\`" ${address}/v1/auth/token/lookup-self && exit ${run.code}`;
      await s.create(jobWith(following(recipe, run), { containers: [make.shell("main", script)] }));
      const { log } = await expectEnd(s, run);
      const [password, whileRunning = ""] = (await log("main")).split("\n");
      expect(password).toBe("open sesame");
      const afterwards = await call("auth/token/lookup-self", JSON.parse(whileRunning).data.id);
      expect(afterwards.stderr).toContain("403 Forbidden");
    },
  );
});
