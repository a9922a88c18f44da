import { BlockList, isIP } from "node:net";

/** HTTPS_PROXY, HTTP_PROXY and NO_PROXY by Go's rules, which kubectl and Docker follow. Node's libraries lack CIDR ranges. */
export function proxyFor(url: URL, env: NodeJS.ProcessEnv): string | undefined {
  const variable = (name: string): string => env[name] || env[name.toLowerCase()] || "";
  const secure = url.protocol === "https:";
  const proxy = variable(secure ? "HTTPS_PROXY" : "HTTP_PROXY");
  if (!proxy || isLoopback(url)) return undefined;
  const port = url.port || (secure ? "443" : "80");
  const rules = variable("NO_PROXY").toLowerCase().split(",");
  if (rules.some((rule) => matches(rule.trim(), hostOf(url), port))) return undefined;
  return proxy.includes("://") ? proxy : `http://${proxy}`;
}

export function isLoopback(url: URL): boolean {
  const host = hostOf(url);
  return host === "localhost" || inRange(host, "127.0.0.0", 8) || inRange(host, "::1");
}

function hostOf(url: URL): string {
  return url.hostname.replace(/^\[|\]$/g, "");
}

function matches(rule: string, host: string, port: string): boolean {
  if (rule === "*") return true;
  const [, network, bits] = /^(.*)\/(\d+)$/.exec(rule) ?? [];
  if (network) return inRange(host, network, Number(bits));
  const [, name = rule, onlyPort = port] = /^\[(.*)\]:(\d+)$/.exec(rule) ?? /^([^:]*):(\d+)$/.exec(rule) ?? [];
  if (name === "" || onlyPort !== port) return false;
  if (isIP(name) || isIP(host)) return inRange(host, name);
  // A leading dot leaves out the domain itself.
  const domain = name.replace(/^\*\./, ".");
  return domain.startsWith(".") ? host.endsWith(domain) : host === domain || host.endsWith(`.${domain}`);
}

function inRange(address: string, network: string, bits?: number): boolean {
  const version = isIP(network);
  const width = version === 4 ? 32 : 128;
  if (version === 0 || isIP(address) !== version || (bits ?? 0) > width) return false;
  const family = version === 4 ? "ipv4" : "ipv6";
  const range = new BlockList();
  range.addSubnet(network, bits ?? width, family);
  return range.check(address, family);
}
