import { afterAll, beforeAll, describe, expect } from "vitest";
import { statusOf } from "../../hack/lib/pods.ts";
import * as make from "../../hack/lib/workloads.ts";
import { issue } from "../../src/certificates/issue.ts";
import { Database } from "../cluster/database.ts";
import { arrivesNative, failsOnce, retries } from "../cluster/parts.ts";
import { type Scenario, test } from "../cluster/scenario.ts";
import { serverImages } from "../cluster/server-images.ts";
import { underTest } from "../support/sidecar-recipes.ts";
import { goProgram, loadBareImage } from "./programs.ts";
import { expectEnd, firstRequest, following, jobWith, type Run, runsWith } from "./runs.ts";

const recipe = underTest("Cloud SQL Auth Proxy");
const name = "cloud-sql-proxy";
const image = `${name}:source`;
const instance = "project:region:instance";
const database = new Database();

beforeAll(async () => {
  await loadBareImage(image, await goProgram(name, "about 4 minutes"), `/${name}`, "65532");
  await database.open();
  await database.query("create table queries (namespace text)");
});
afterAll(() => database.close());

/** Google's side: the two calls of the Admin API that the proxy makes, and the instance's TLS port. */
const googleScript = `
  const { ca, cert, key, dnsName, database } = JSON.parse(process.env.SETTINGS);
  const settings = { region: "region", backendType: "SECOND_GEN", databaseVersion: "POSTGRES_15", dnsName,
    ipAddresses: [{ type: "PRIMARY", ipAddress: "127.0.0.1" }], serverCaCert: { cert: ca } };
  require("tls").createServer({ cert, key }, (client) =>
    require("stream").pipeline(client, require("net").connect(5432, database), client, () => {})).listen(3307, "127.0.0.1");
  require("http").createServer((request, response) =>
    response.end(JSON.stringify(request.method === "GET" ? settings : { ephemeralCert: { cert } }))).listen(9000);
  process.on("SIGTERM", () => process.exit(0))`;

async function google() {
  const dnsName = "instance.tandem.test";
  const settings = { ...(await issue(dnsName, Date.now(), 86_400_000)), dnsName, database: database.address };
  return make.node("google", googleScript, {
    ...arrivesNative,
    env: [{ name: "SETTINGS", value: JSON.stringify(settings) }],
    startupProbe: { tcpSocket: { port: 9000 }, periodSeconds: 1, failureThreshold: 120 },
  });
}

/** Without these flags and the variable, the proxy asks a metadata server and reports to Google. Never run it without them. */
const offline = {
  args: [
    "--token=dummy",
    "--sqladmin-api-endpoint=http://127.0.0.1:9000/",
    "--sqldata-api-endpoint=127.0.0.1:1",
    "--disable-metrics",
    "--disable-traces",
    "--enable-builtin-metrics=false",
  ],
  env: [{ name: "GCE_METADATA_HOST", value: "127.0.0.1:1" }],
};

const ways = [
  { by: "TCP", flags: ["--port=5432", "--max-connections=1"], host: "127.0.0.1", ready: "5432" },
  {
    by: "a Unix socket",
    flags: ["--unix-socket=/shared"],
    host: `/shared/${instance}`,
    ready: `/shared/${instance}/.s.PGSQL.5432`,
  },
];

async function jobFor(s: Scenario, run: Run & (typeof ways)[number], ending: string, more: Partial<make.Shape> = {}) {
  const query = `psql -h ${run.host} -U postgres -c "insert into queries values ('${s.namespace}')"`;
  // The image has no shell, and the container no command.
  const proxy = make.commandless(name, "", {
    image,
    env: offline.env,
    args: [...offline.args, ...run.flags, instance],
  });
  const main = make.shell("main", `${firstRequest(run, query)}; ${ending}`, {
    image: serverImages.postgres,
    env: [{ name: "PGSSLMODE", value: "disable" }],
  });
  return jobWith(
    { ...following(recipe, run, name, run.ready), ...make.annotations(more.tandem) },
    { ...more, containers: [main, proxy], pod: { initContainers: [await google()] } },
  );
}

const queriesOf = async ({ namespace }: Scenario) =>
  Number(await database.query(`select count(*) from queries where namespace = '${namespace}'`));

describe.concurrent(recipe.title, () => {
  test.for(runsWith(ways))("carries a query by $by, under $strategy, before exit $code", async (run, { s }) => {
    await s.create(await jobFor(s, run, `exit ${run.code}`));
    const { pod } = await expectEnd(s, run);
    expect(await queriesOf(s)).toBe(1);
    // Only the stand-in, which watch uses after a success, hides the proxy's own answer to TERM.
    const answers = run.strategy === "watch" && run.code === 0 ? [0] : [143, 2];
    expect(answers).toContain(statusOf(pod, name).state.terminated.exitCode);
  });

  test.for(ways)(
    "with its command known, restarts with the primary and carries both queries by $by",
    async (way, { s }) => {
      const run = { ...way, strategy: "auto", code: 0 } as const;
      const exits = s.followExits(name);
      const tandem = { [`command/${name}`]: `["/${name}"]` };
      await s.create(await jobFor(s, run, failsOnce, { tandem, ...retries(2) }));
      const { restarts } = await expectEnd(s, run);
      expect([restarts, await exits(2), await queriesOf(s)]).toEqual([{ main: 1, [name]: 1 }, [7, 0], 2]);
    },
  );
});
