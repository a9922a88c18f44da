import { expect, test } from "vitest";
import { isLoopback, parseRegistry } from "../../hack/release/destination.ts";

test.for([
  ["registry.example.com", false],
  ["registry.example.com:5000/a/b_c-d", false],
  ["docker.io/team", false],
  ["localhost.example.com/team", false],
  ["127.0.0.1.example.com", false],
  ["localhost/team", true],
  ["127.0.0.1:5000", true],
  ["[::1]:5000/team", true],
] as const)("%s is a registry, and on loopback: %s", ([registry, loopback]) => {
  expect([parseRegistry(`${registry}/`), isLoopback(registry)]).toEqual([registry, loopback]);
});

test.for([
  ["https://registry.example.com", /without its scheme/],
  ["team", /names no host.*docker.io\/team/],
  ["registry.example.com/Team", /lower case/],
  ["registry.example.com/team:1", /no tag/],
  ["--help.example.com", /not a registry/],
  ["a.b/c d", /not a registry/],
  ["", /not a registry/],
] as const)("%j is refused", ([text, message]) => {
  expect(() => parseRegistry(text)).toThrow(message);
});
