// Real proxies with one route, to the gateway. The rest of their settings only keeps them on loopback and in a scratch folder.
import { mkdtempSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { backend, scratch } from "../../../client/test/rig/backend.js";
import { freePort, start } from "../../../client/test/rig/process.js";

/** Each gives a command line. `tuned` adds what docs/guides/proxies.md names for one long request. */
const COMMANDS = {
  Traefik({ port, gateway, save, tuned }) {
    const http = {
      routers: { gateway: { rule: "PathPrefix(`/`)", service: "gateway" } },
      services: { gateway: { loadBalancer: { servers: [{ url: gateway }] } } },
    };
    return [
      "traefik",
      "--global.checkNewVersion=false",
      "--global.sendAnonymousUsage=false",
      `--entryPoints.web.address=127.0.0.1:${port}`,
      `--providers.file.filename=${save("routes.yaml", JSON.stringify({ http }))}`,
      ...(tuned ? ["--entryPoints.web.transport.respondingTimeouts.readTimeout=0"] : []),
    ];
  },

  Caddy({ port, gateway, save, tuned }) {
    const config = `{
      admin off
      auto_https off
      ${tuned ? "servers {\n enable_full_duplex\n }" : ""}
    }
    :${port} {
      bind 127.0.0.1
      reverse_proxy ${gateway}
    }`;
    return ["caddy", "run", "--config", save("Caddyfile", config)];
  },

  nginx({ port, gateway, save, folder, tuned }) {
    const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`);
    const settings =
      "proxy_http_version 1.1; proxy_request_buffering off; client_max_body_size 0; client_body_timeout 5m;";
    const config = `daemon off; master_process off; pid nginx.pid;
    events {}
    http {
      access_log off; ${temporary.join(" ")}
      server {
        listen 127.0.0.1:${port};
        location / { proxy_pass ${gateway}; ${tuned ? settings : ""} }
      }
    }`;
    return ["nginx", "-e", "stderr", "-p", folder, "-c", save("nginx.conf", config)];
  },
};

const programs = [];
export const stopProxies = () => Promise.all(programs.map((program) => program.stop()));

/** Gives the proxy's origin, once the gateway answers through it. */
export async function startProxy(name, { tuned = false } = {}) {
  const [{ url: gateway }, port, folder] = [await backend(), await freePort(), mkdtempSync(join(scratch, name))];
  function save(file, text) {
    writeFileSync(join(folder, file), text);
    return join(folder, file);
  }
  const [command, ...args] = COMMANDS[name]({ port, gateway, save, folder, tuned });
  const program = start(command, args, { cwd: folder, env: { PATH: process.env.PATH, HOME: folder } });
  programs.push(program);
  const origin = `http://127.0.0.1:${port}`;
  await program.until(async () => (await fetch(origin)).ok);
  return origin;
}
