import "reflect-metadata";
import { generateKeyPairSync, KeyObject, webcrypto } from "node:crypto";
import fs from "node:fs";
import { join } from "node:path";
import * as x509 from "@peculiar/x509";
import { parse, stringify } from "yaml";
import { put } from "../lib/images.ts";
import { network } from "./launch.ts";
import { kubeconfig, stateDir } from "./provider.ts";
import { cniFolder, prebuiltVersion, type Version } from "./toolchain.ts";

export const pauseImage = "tandem.test/pause:1";

/** The longest restart back-off that TANDEM_BACKOFF_CAP asks for. Without it the kubelet has its usual one. */
export function chosenBackoffCap(): string | undefined {
  const cap = process.env.TANDEM_BACKOFF_CAP || undefined;
  if (cap && !(/^[1-9]\d*s$/.test(cap) && Number.parseInt(cap, 10) <= 300))
    throw new Error(`TANDEM_BACKOFF_CAP is "${cap}". Set it to whole seconds from 1s to 300s, or unset it.`);
  return cap;
}

/** The cap that the running cluster was started with. */
export function backoffCap(): string | undefined {
  const file = join(stateDir, "kubelet.yaml");
  if (!fs.existsSync(file)) return undefined;
  const { crashLoopBackOff }: { crashLoopBackOff?: { maxContainerRestartPeriod?: string } } = parse(
    fs.readFileSync(file, "utf8"),
  );
  return crashLoopBackOff?.maxContainerRestartPeriod;
}

function write(path: string, text: string | Buffer): void {
  fs.writeFileSync(put(stateDir, path), text, { mode: 0o600 });
}

async function writeCertificates(): Promise<void> {
  const algorithm = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };
  const generate = (): Promise<webcrypto.CryptoKeyPair> =>
    webcrypto.subtle.generateKey(algorithm, true, ["sign", "verify"]);
  const common = {
    notBefore: new Date(Date.now() - 3_600_000),
    notAfter: new Date(Date.now() + 30 * 86_400_000),
    signingAlgorithm: algorithm,
  };
  const caKeys = await generate();
  const ca = await x509.X509CertificateGenerator.createSelfSigned({
    ...common,
    name: "CN=throwaway-ca",
    keys: caKeys,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign),
    ],
  });
  write("pki/ca.crt", ca.toString("pem"));
  const addresses = ["127.0.0.1", network.node, network.apiService].map((value) => ({ type: "ip" as const, value }));
  const hosts = new x509.SubjectAlternativeNameExtension([
    ...addresses,
    { type: "dns", value: "kubernetes.default.svc" },
  ]);
  for (const [name, subject] of Object.entries({ server: "CN=server", admin: "O=system:masters, CN=admin" })) {
    const { publicKey, privateKey } = await generate();
    const extensions = name === "server" ? [hosts] : [];
    const issued = await x509.X509CertificateGenerator.create({
      ...common,
      subject,
      issuer: ca.subject,
      publicKey,
      signingKey: caKeys.privateKey,
      extensions,
    });
    write(`pki/${name}.crt`, issued.toString("pem"));
    write(`pki/${name}.key`, KeyObject.from(privateKey).export({ type: "pkcs8", format: "pem" }));
  }
  write(
    "pki/sa.key",
    generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ type: "pkcs1", format: "pem" }),
  );
}

function kubeconfigFor(port: number): string {
  const data = (file: string): string => fs.readFileSync(join(stateDir, "pki", file), "base64");
  return stringify(
    {
      apiVersion: "v1",
      kind: "Config",
      "current-context": "throwaway",
      clusters: [
        {
          name: "throwaway",
          cluster: { server: `https://127.0.0.1:${port}`, "certificate-authority-data": data("ca.crt") },
        },
      ],
      users: [
        { name: "admin", user: { "client-certificate-data": data("admin.crt"), "client-key-data": data("admin.key") } },
      ],
      contexts: [{ name: "throwaway", context: { cluster: "throwaway", user: "admin" } }],
    },
    { lineWidth: 0 },
  );
}

/** Debian 12's crun refuses a bundle that names a version of the OCI spec after 1.0, as containerd 2 does. */
const startCrun = `#!/bin/sh
for word; do
  [ "$previous" != --bundle ] || sed -i 's/"ociVersion":"[^"]*"/"ociVersion":"1.0.2"/' "$word/config.json"
  previous=$word
done
exec crun "$@"
`;

/** The settings that both formats of containerd's file have, under the name of the plugin that takes them. */
function runtimeSettings(plugin: string): string {
  // A handler's program is looked for only when a pod asks for it.
  const handlers = Object.entries({ runc: "runc", crun: join(stateDir, "start-crun") }).map(
    ([name, program]) => `[plugins."${plugin}".containerd.runtimes.${name}]
  runtime_type = "io.containerd.runc.v2"
  options = { BinaryName = ${JSON.stringify(program)} }`,
  );
  return `  # Lowering a score takes CAP_SYS_RESOURCE, which sandboxed machines lack.
  restrict_oom_score_adj = true
  disable_apparmor = true
${handlers.join("\n")}
[plugins."${plugin}".cni]
  conf_dir = ${JSON.stringify(join(stateDir, "cni"))}`;
}

const builtContainerd = (): string => `version = 3
root = ${JSON.stringify(join(stateDir, "containerd"))}
imports = []
disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.nri.v1.nri"]
[plugins."io.containerd.cri.v1.images".pinned_images]
  sandbox = "${pauseImage}"
[plugins."io.containerd.cri.v1.runtime"]
${runtimeSettings("io.containerd.cri.v1.runtime")}
  bin_dirs = ["${cniFolder}"]
`;

/** Every containerd from 1.6 on reads this older format. */
const debianContainerd = (): string => `version = 2
root = ${JSON.stringify(join(stateDir, "containerd"))}
imports = []
# The aufs snapshotter would load a kernel module.
disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.nri.v1.nri", "io.containerd.snapshotter.v1.aufs"]
[plugins."io.containerd.grpc.v1.cri"]
  sandbox_image = "${pauseImage}"
${runtimeSettings("io.containerd.grpc.v1.cri")}
  bin_dir = "${cniFolder}"
`;

export async function writeConfiguration(hostPort: number, version: Version): Promise<void> {
  const cap = chosenBackoffCap();
  await writeCertificates();
  fs.writeFileSync(kubeconfig, kubeconfigFor(hostPort), { mode: 0o600 });
  write("inner.kubeconfig", kubeconfigFor(network.apiPort));
  write("containerd.toml", version === prebuiltVersion ? debianContainerd() : builtContainerd());
  fs.writeFileSync(join(stateDir, "start-crun"), startCrun, { mode: 0o700 });
  const ipam = { type: "host-local", subnet: network.pods, dataDir: join(stateDir, "ipam") };
  const bridge = { type: "bridge", bridge: "cni0", isGateway: true, isDefaultGateway: true, hairpinMode: true, ipam };
  write("cni/10-throwaway.conflist", JSON.stringify({ cniVersion: "1.0.0", name: "throwaway", plugins: [bridge] }));
  write(
    "kubelet.yaml",
    stringify({
      apiVersion: "kubelet.config.k8s.io/v1beta1",
      kind: "KubeletConfiguration",
      containerRuntimeEndpoint: "unix:///run/containerd/containerd.sock",
      cgroupDriver: "cgroupfs",
      failSwapOn: false,
      oomScoreAdj: 0,
      resolvConf: "",
      maxPods: 200,
      volumePluginDir: "/var/lib/kubelet/volume-plugins",
      // Imported images could never be pulled again.
      imageGCHighThresholdPercent: 100,
      evictionHard: { "memory.available": "100Mi" },
      // Kubernetes 1.30 knows neither of these fields.
      ...(version !== "1.30" && {
        failCgroupV1: false,
        crashLoopBackOff: cap && { maxContainerRestartPeriod: cap },
      }),
      authentication: { x509: { clientCAFile: join(stateDir, "pki/ca.crt") } },
      featureGates: {
        KubeletInUserNamespace: true,
        // It is on by default from 1.35.
        ...(cap && version === "1.34" && { KubeletCrashLoopBackOffMax: true }),
      },
    }),
  );
}
