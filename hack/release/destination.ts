import { quote } from "../../src/text.ts";

const host = String.raw`(?:[a-z0-9][a-z0-9.-]*|\[[0-9a-f:]+\])(?::\d{1,5})?`;
const component = "[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*";
const registryPattern = new RegExp(`^${host}(?:/${component})*$`);

const hostOf = (registry: string): string => registry.split("/")[0] ?? "";

export const isLoopback = (registry: string): boolean =>
  /^(localhost|127(\.\d+){3}|\[::1\])(:\d+)?$/.test(hostOf(registry));

export function parseRegistry(text: string): string {
  const registry = text.replace(/\/+$/, "");
  const example = "such as registry.example.com/platform";
  if (registry.includes("://")) throw new Error(`Give the registry without its scheme, ${example}.`);
  if (registry.length > 200 || !registryPattern.test(registry))
    throw new Error(`${quote(text)} is not a registry. Give a host and a path in lower case with no tag, ${example}.`);
  // Docker would take such a name for an account on Docker Hub, and publish the images there.
  if (!/[.:]|^localhost$/.test(hostOf(registry)))
    throw new Error(`${quote(text)} names no host. Give one, ${example}, or docker.io/${registry} for Docker Hub.`);
  return registry;
}

const problems = {
  unreachable: /connection refused|no such host|i\/o timeout|Client\.Timeout|unreachable|no route to host|dial tcp/i,
  untrusted: /x509:|HTTP response to HTTPS client/,
  anonymous: /no basic auth credentials/,
  denied: /unauthorized|denied|forbidden|authentication required/i,
};

export function registryProblem(output: string): keyof typeof problems | undefined {
  return (Object.keys(problems) as (keyof typeof problems)[]).find((name) => problems[name].test(output));
}

/** The cause and the fix, and then Docker's own words. */
export function explainRegistryError(registry: string, output: string): string {
  const name = hostOf(registry);
  const advice = {
    unreachable: `The registry ${name} cannot be reached. Check its name and port, and Docker's proxy settings.`,
    untrusted: `Docker does not trust the registry ${name}. Serve it over HTTPS, and give Docker its CA.`,
    anonymous: `The registry ${name} asks for a login. Run \`docker login ${name}\`.`,
    denied: `The registry ${name} refused the login. Run \`docker login ${name}\` with an account that may push to ${registry}.`,
    other: `Pushing to ${registry} failed.`,
  };
  return `${advice[registryProblem(output) ?? "other"]}\nDocker said: ${output}`;
}
