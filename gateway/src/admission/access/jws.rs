//! A token's three parts, before anything in them is believed.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use serde::Deserialize;
use tidegate_core::{algorithm::Algorithm, claim::Claims};

const NOT_A_JWT: &str = "the token is not a signed JWT";

pub struct Jws<'a> {
    pub algorithm: Algorithm,
    pub key_id: Option<String>,
    /// The header and the payload, just as they were sent.
    pub signed: &'a str,
    pub signature: Vec<u8>,
    payload: &'a str,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    crit: Option<Vec<String>>,
    b64: Option<bool>,
}

/// JOSE asks for base64url with no padding, but issuers also pad, and use the other alphabet.
pub fn decode_base64(text: &str) -> Option<Vec<u8>> {
    const CONFIG: GeneralPurposeConfig =
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    static ENGINES: [GeneralPurpose; 2] =
        [GeneralPurpose::new(&alphabet::URL_SAFE, CONFIG), GeneralPurpose::new(&alphabet::STANDARD, CONFIG)];
    ENGINES.iter().find_map(|engine| engine.decode(text).ok())
}

impl<'a> Jws<'a> {
    /// No error quotes the token.
    pub fn parse(token: &'a str) -> Result<Self, String> {
        let (header, payload, signature) = match token.splitn(6, '.').collect::<Vec<_>>()[..] {
            [header, payload, signature] => (header, payload, signature),
            [_] => {
                return Err(format!(
                    "{NOT_A_JWT}: it has no dots, like the opaque tokens that only their issuer can read"
                ));
            }
            [_, _, _, _, _] => return Err(format!("{NOT_A_JWT}: it has five parts, as an encrypted one has")),
            _ => return Err(format!("{NOT_A_JWT}: it doesn't have three parts")),
        };
        let signed = &token[..header.len() + 1 + payload.len()];
        let header = decode_base64(header).and_then(|json| serde_json::from_slice::<Header>(&json).ok());
        let header = header.ok_or_else(|| format!("{NOT_A_JWT}: its header can't be read"))?;
        let signature = decode_base64(signature).ok_or_else(|| format!("{NOT_A_JWT}: its signature isn't base64"))?;
        let algorithm = header.alg.parse().map_err(|error| format!("the token's algorithm is {error}"))?;
        // `b64: true` only says what holds anyway.
        if header.b64 == Some(false) || header.crit.is_some_and(|names| names != ["b64"] || header.b64.is_none()) {
            return Err("the token's header needs an extension, by crit or b64, that the gateway lacks".to_owned());
        }
        Ok(Self { algorithm, key_id: header.kid, signed, signature, payload })
    }

    pub fn payload(&self) -> Vec<u8> {
        decode_base64(self.payload).unwrap_or_default()
    }
}

pub fn claims(payload: &[u8]) -> Result<Claims, String> {
    serde_json::from_slice(payload).map_err(|_| format!("{NOT_A_JWT}: its payload is not a JSON object"))
}
