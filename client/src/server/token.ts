// Signs a subscriber's JWT.

export interface TokenOptions {
  /** The value of the channel's `access.jwt.secretRef`. Its exact bytes count, with any last newline. */
  key: string | Uint8Array;
  /** The user id. */
  subject: string;
  /** Further claims, such as `aud` or a list of topics. `sub`, `iat` or `exp` among them is a `TypeError`. */
  claims?: Record<string, unknown>;
  /** In seconds. Default: 3,600. */
  expiresIn?: number;
}

const utf8 = (text: string) => new TextEncoder().encode(text);

function base64url(bytes: Uint8Array): string {
  const base64 = btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
  return base64.replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
}

/** Gives a JWT that is signed with HS256. */
export async function signToken({ key, subject, claims, expiresIn = 3600 }: TokenOptions): Promise<string> {
  if (!(typeof key === "string" || ArrayBuffer.isView(key)) || !key.length) {
    throw new TypeError("key must be the channel's JWT secret, as a string or as bytes");
  }
  if (typeof subject !== "string" || !subject) throw new TypeError("subject must be the user id, as a string");
  if (!Number.isFinite(expiresIn) || expiresIn <= 0) throw new TypeError("expiresIn must be seconds, and above 0");
  const taken = ["sub", "iat", "exp"].find((name) => claims?.[name] !== undefined);
  if (taken) throw new TypeError(`claims can't have ${taken}: subject sets sub, and expiresIn sets iat and exp`);
  const iat = Math.floor(Date.now() / 1000);
  const parts = [
    { alg: "HS256", typ: "JWT" },
    { ...claims, sub: subject, iat, exp: iat + Math.ceil(expiresIn) },
  ];
  const signed = parts.map((part) => base64url(utf8(JSON.stringify(part)))).join(".");
  const bytes = typeof key === "string" ? utf8(key) : new Uint8Array(key);
  const hmac = await crypto.subtle.importKey("raw", bytes, { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  return `${signed}.${base64url(new Uint8Array(await crypto.subtle.sign("HMAC", hmac, utf8(signed))))}`;
}
