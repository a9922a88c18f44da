// Runs in the cluster's own namespaces: sets them up, starts the components, and forwards the API server to the host.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { attempt, until, which } from "../lib/process.ts";
import { mountCgroups } from "./cgroups.ts";
import { type Launch, network, pidFile } from "./launch.ts";
import { stateDir } from "./provider.ts";

if (process.ppid !== 1 || !process.send)
  throw new Error("this only runs inside the namespaces that `npm run cluster -- up` makes");

const sh = (program: string, ...args: string[]): void =>
  void execFileSync(which(program) ?? program, args, { stdio: "inherit" });
const mount = (...args: string[]): void => sh("mount", ...args);

function isolate({ hierarchies }: Launch): void {
  fs.writeFileSync("/proc/sys/kernel/hostname", "throwaway");
  mount("-t", "sysfs", "sysfs", "/sys");
  mountCgroups(hierarchies, mount);
  mount("--make-rshared", "/");
  mount("-t", "tmpfs", "tmpfs", "/run");
  // The kubelet writes these machine-wide settings unless it reads its own values back, so it is shown copies.
  const settings = {
    "vm/overcommit_memory": 1,
    "vm/panic_on_oom": 0,
    "kernel/panic": 10,
    "kernel/panic_on_oops": 1,
    "kernel/keys/root_maxkeys": 1_000_000,
    "kernel/keys/root_maxbytes": 25_000_000,
  };
  for (const [name, value] of Object.entries(settings)) {
    const copy = join("/run", name.replaceAll("/", "."));
    fs.writeFileSync(copy, `${value}\n`);
    mount("--bind", copy, join("/proc/sys", name));
  }
  for (const folder of ["/var/lib", "/var/log"]) {
    // Where the checkout or the binaries lie below one of these, they would be hidden.
    if (stateDir.startsWith(`${folder}/`)) throw new Error(`the checkout must not be under ${folder}`);
    fs.mkdirSync(join(stateDir, folder), { recursive: true });
    mount("--bind", join(stateDir, folder), folder);
  }
  sh("ip", "link", "set", "lo", "up");
  sh("ip", "link", "add", "node0", "type", "bridge");
  sh("ip", "address", "add", `${network.node}/24`, "dev", "node0");
  sh("ip", "link", "set", "node0", "up");
  sh("ip", "route", "add", network.services, "dev", "node0");
  fs.mkdirSync("/run/iptables-legacy");
  for (const tool of ["iptables", "ip6tables"].flatMap((name) => [name, `${name}-save`, `${name}-restore`])) {
    fs.symlinkSync(which("xtables-legacy-multi") ?? "", join("/run/iptables-legacy", tool));
  }
}

type Flags = Record<string, string | number | boolean>;

function supervise(name: string, program: string, flags: Flags, env: NodeJS.ProcessEnv): void {
  const log = fs.openSync(join(stateDir, `${name}.log`), "a");
  const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
  const child = spawn(program, args, { env, stdio: ["ignore", log, log] });
  fs.closeSync(log);
  fs.writeFileSync(pidFile(name), String(child.pid));
  child.on("exit", (code, signal) => {
    // A component that was killed comes back, as under systemd. One that gave up would only do so again.
    if (signal !== "SIGKILL") throw new Error(`${name} exited with ${code ?? signal}; see ${name}.log`);
    console.error(`${name} was killed, and starts again`);
    setTimeout(() => supervise(name, program, flags, env), 1000);
  });
}

const pki = (file: string): string => join(stateDir, "pki", file);

async function startComponents({ binaries }: Launch): Promise<void> {
  const folders = ["/run/iptables-legacy", binaries.containerd, binaries.kubernetes, "/usr/sbin:/usr/bin:/sbin:/bin"];
  const start = (name: string, flags: Flags, program = name): void =>
    supervise(name, program, flags, { PATH: folders.join(":") });
  const kubeconfig = join(stateDir, "inner.kubeconfig");
  start("containerd", { config: join(stateDir, "containerd.toml") });
  // Go names the etcd that it builds after its module.
  const etcd = fs.existsSync(join(binaries.kubernetes, "etcd")) ? "etcd" : "server";
  start("etcd", { "data-dir": "/run/etcd", "unsafe-no-fsync": true }, etcd);
  start("kube-apiserver", {
    "etcd-servers": "http://127.0.0.1:2379",
    "advertise-address": network.node,
    "service-cluster-ip-range": network.services,
    "tls-cert-file": pki("server.crt"),
    "tls-private-key-file": pki("server.key"),
    "client-ca-file": pki("ca.crt"),
    "authorization-mode": "Node,RBAC",
    "service-account-key-file": pki("sa.key"),
    "service-account-signing-key-file": pki("sa.key"),
    "service-account-issuer": "https://kubernetes.default.svc",
    "kubelet-client-certificate": pki("admin.crt"),
    "kubelet-client-key": pki("admin.key"),
    "kubelet-preferred-address-types": "InternalIP",
    "allow-privileged": true,
    // The benchmarks delete objects by the thousand.
    "delete-collection-workers": 4,
  });
  const ready = [join(binaries.kubernetes, "kubectl"), "--kubeconfig", kubeconfig, "get", "--raw", "/readyz"];
  await until("the API server", async () => (await attempt(ready)).code === 0);
  const controlLoop = {
    kubeconfig,
    "leader-elect": false,
    "secure-port": 0,
    "kube-api-qps": 200,
    "kube-api-burst": 400,
  };
  start("kube-controller-manager", {
    ...controlLoop,
    "root-ca-file": pki("ca.crt"),
    "service-account-private-key-file": pki("sa.key"),
    "flex-volume-plugin-dir": "/run/flex",
  });
  start("kube-scheduler", controlLoop);
  start("kubelet", { kubeconfig, config: join(stateDir, "kubelet.yaml"), "node-ip": network.node });
  // With these at 0, kube-proxy leaves the machine's conntrack settings alone.
  const untouched = {
    "conntrack-max-per-core": 0,
    "conntrack-tcp-timeout-established": 0,
    "conntrack-tcp-timeout-close-wait": 0,
  };
  start("kube-proxy", { kubeconfig, "proxy-mode": "iptables", "oom-score-adj": 0, ...untouched });
}

/** The listener was opened on the host's loopback and stays there; connections made from here are the cluster's. */
function forward(listener: net.Server): void {
  listener.on("connection", (client) => {
    const server = net.connect({ port: network.apiPort, host: "127.0.0.1", noDelay: true });
    client.setNoDelay(true).pipe(server).pipe(client);
    client.on("error", () => server.destroy()).on("close", () => server.destroy());
    server.on("error", () => client.destroy());
  });
}

process.send("waiting");
const [launch, listener] = (await once(process, "message")) as [Launch, net.Server];
isolate(launch);
forward(listener);
await startComponents(launch);
process.send("started");
