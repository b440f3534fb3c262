//! Which JWTs a server takes, and for whom.

use std::fs;

use leasehold_proto::v1::WatchRequest;
use leasehold_tests::{Database, command, leasehold, run, within};
use ring::rand::SystemRandom;
use ring::signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use ring::{hmac, rsa};
use serde_json::json;
use tonic::Code;

use super::issuer::{ACTOR, Issuer, Key, base64, encode, time};
use super::{api_key, post_as, whoami};

#[tokio::test]
async fn a_jwt_has_the_roles_of_every_caller_that_it_matches_and_history_shows_its_subject() {
    let (issuer, database) = tokio::join!(Issuer::start(), Database::create());
    let key = api_key(&issuer.file("callers.toml"), "ada", &["viewer"]).await;
    let server = issuer.server(&database).start().await;

    let worker = issuer.jwt(json!({}));
    let grant = post_as(&server, &worker, "LockService/Acquire", json!({"key": "k"})).await.json();
    assert_eq!(grant["lease"]["owner"], ACTOR);
    let history = post_as(&server, &key, "LockService/History", json!({"key": "k"})).await.json();
    assert_eq!(history["events"][0]["actor"], ACTOR);
    for (actor, is_found) in [(ACTOR, true), ("billing", true), ("bill", false)] {
        let found =
            post_as(&server, &key, "LockService/SearchHistory", json!({"actor": actor})).await;
        assert_eq!(found.status, 200, "{}", found.body);
        assert_eq!(found.json()["events"][0]["actor"] == ACTOR, is_found, "{actor}");
    }
    assert_eq!(whoami(&server, &worker, "shop").await.json()["actions"], json!([]));

    for (is_verified, actions) in
        [(false, json!(["view"])), (true, json!(["view", "lock", "trigger", "operate"]))]
    {
        let person = issuer.jwt(json!({
            "sub": "ada", "groups": ["on-call", "staff"], "realmAccess": {"verified": is_verified},
        }));
        let answer = whoami(&server, &person, "").await.json();
        assert_eq!((&answer["name"], &answer["actions"]), (&json!("staff (ada)"), &actions));
    }
}

#[tokio::test]
async fn a_bad_jwt_is_refused_with_its_cause_and_never_logged() {
    let (issuer, database) = tokio::join!(Issuer::start(), Database::create());
    issuer.state().published.push(json!({"kty": "oct", "kid": "shared", "k": base64("secret")}));
    let mut server = issuer.server(&database).setting("log_level", "trace").start().await;
    let good = issuer.claims(json!({}));
    let with_secret = |kid: &str, secret: &[u8]| {
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret);
        let sign = |message: &[u8]| hmac::sign(&key, message).as_ref().into();
        encode(json!({"alg": "HS256", "kid": kid}), &good, sign)
    };
    let cases = [
        (issuer.jwt(json!({"exp": time(-15)})), "has expired"),
        (issuer.jwt(json!({"exp": null})), "lacks the claim exp"),
        (issuer.jwt(json!({"nbf": time(300)})), "is not valid yet"),
        (issuer.jwt(json!({"aud": "another"})), "is not for the audience leasehold"),
        (issuer.jwt(json!({"aud": null})), "lacks the claim aud"),
        (issuer.jwt(json!({"iss": "https://other.test"})), "no issuer's url"),
        (issuer.jwt(json!({"sub": null})), "has no name in the claim sub"),
        (issuer.jwt(json!({"sub": "a\nb", "groups": "staff"})), "has no name in the claim sub"),
        (issuer.jwt(json!({"sub": "system:serviceaccount:billing2:a"})), "matches no caller"),
        (encode(json!({"alg": "none"}), &good, |_| Vec::new()), "is unsigned"),
        (encode(json!({"alg": "ES256"}), &good, |_| Vec::new()), "is not signed with"),
        (Key::new("first").sign(&good), "is not signed with"),
        (with_secret("shared", b"secret"), "is not signed with"),
        (with_secret("first", issuer.key.jwk().to_string().as_bytes()), "is not signed with"),
    ];
    for (jwt, cause) in &cases {
        let answer = post_as(&server, jwt, "LockService/Renew", json!({})).await;
        assert!(answer.status == 401 && answer.body.contains(cause), "{cause}: {answer:?}");
        server.wait_for_log(cause).await;
    }
    let good = issuer.key.sign(&good);
    assert_eq!(whoami(&server, &good, "").await.status, 200);

    server.terminate().await;
    let log = server.log();
    for jwt in cases.iter().map(|(jwt, _)| jwt).chain([&good]) {
        assert!(jwt.split('.').all(|part| part.is_empty() || !log.contains(part)), "{log}");
    }
}

#[tokio::test]
async fn every_documented_algorithm_is_verified() {
    let (issuer, database) = tokio::join!(Issuer::start(), Database::create());
    let (random, claims, file) =
        (SystemRandom::new(), issuer.claims(json!({})), issuer.file("rsa"));
    let make = r#"openssl genrsa 2048 | openssl pkcs8 -topk8 -nocrypt -outform DER -out "$0""#;
    run(command("sh").args(["-c", make]).arg(&file)).await.success();
    let rsa = RsaKeyPair::from_pkcs8(&fs::read(file).unwrap()).unwrap();
    let curve = &signature::ECDSA_P384_SHA384_FIXED_SIGNING;
    let p384 = EcdsaKeyPair::generate_pkcs8(curve, &random).unwrap();
    let p384 = EcdsaKeyPair::from_pkcs8(curve, p384.as_ref(), &random).unwrap();
    let ed = Ed25519KeyPair::from_seed_unchecked(&[7; 32]).unwrap();

    let rsa::PublicKeyComponents::<Vec<u8>> { n, e } = rsa.public().into();
    let (x, y) = p384.public_key().as_ref()[1..].split_at(48);
    issuer.state().published.extend([
        json!({"kty": "unheard-of"}),
        json!({"kty": "RSA", "kid": "plain", "n": base64(&n), "e": base64(&e)}),
        json!({"kty": "RSA", "kid": "sign-byte", "n": base64([&[0], &n[..]].concat()), "e": base64(e)}),
        json!({"kty": "EC", "crv": "P-384", "x": base64(x), "y": base64(y)}),
        json!({"kty": "OKP", "crv": "Ed25519", "x": base64(ed.public_key())}),
    ]);
    let sign = |algorithm: &str, message: &[u8]| -> Vec<u8> {
        let padding: &'static dyn signature::RsaEncoding = match algorithm {
            "ES384" => return p384.sign(&random, message).unwrap().as_ref().into(),
            "EdDSA" => return ed.sign(message).as_ref().into(),
            "RS256" => &signature::RSA_PKCS1_SHA256,
            "RS384" => &signature::RSA_PKCS1_SHA384,
            "RS512" => &signature::RSA_PKCS1_SHA512,
            "PS256" => &signature::RSA_PSS_SHA256,
            "PS384" => &signature::RSA_PSS_SHA384,
            _ => &signature::RSA_PSS_SHA512,
        };
        let mut signature = vec![0; 256];
        rsa.sign(padding, &random, message, &mut signature).unwrap();
        signature
    };
    let server = issuer.server(&database).start().await;
    for name in ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES384", "EdDSA"] {
        let good = encode(json!({"alg": name}), &claims, |message| sign(name, message));
        assert_eq!(whoami(&server, &good, "").await.status, 200, "{name}");
        let bad = encode(json!({"alg": name}), &claims, |_| sign(name, b"another message"));
        assert_eq!(whoami(&server, &bad, "").await.status, 401, "{name}");
    }
    for key in ["plain", "sign-byte"] {
        let jwt = encode(json!({"alg": "RS256", "kid": key}), &claims, |text| sign("RS256", text));
        assert_eq!(whoami(&server, &jwt, "").await.status, 200, "{key}");
    }
}

#[tokio::test]
async fn a_watch_ends_once_its_jwt_has_expired_or_its_api_key_is_removed() {
    let (issuer, database) = tokio::join!(Issuer::start(), Database::create());
    let key = api_key(&issuer.file("callers.toml"), "ada", &["viewer"]).await;
    let server = issuer.server(&database).start().await;
    let watch = async |bearer: &str| {
        let mut request = tonic::Request::new(WatchRequest::default());
        request.metadata_mut().insert("authorization", format!("Bearer {bearer}").parse().unwrap());
        server.locks().watch(request).await.unwrap().into_inner()
    };
    let lasting = issuer.jwt(json!({}));
    let mut goes_on = watch(&lasting).await;
    // The allowance for clocks lets it in for some seconds more.
    let lapsing = [watch(&key).await, watch(&issuer.jwt(json!({"exp": time(-2)}))).await];
    issuer.configure("");
    for mut stream in lapsing {
        let end = async {
            loop {
                if let Err(status) = stream.message().await.map(Option::unwrap) {
                    return status;
                }
            }
        };
        let status = within("the watch to end", end).await;
        assert!(status.code() == Code::Unavailable && status.message().contains("credentials"));
    }
    post_as(&server, &lasting, "LockService/Acquire", json!({"key": "k"})).await;
    while within("an event", goes_on.message()).await.unwrap().unwrap().events.is_empty() {}
}

#[tokio::test]
async fn denials_are_logged_at_a_bounded_rate() {
    let (issuer, database) = tokio::join!(Issuer::start(), Database::create());
    let mut server = issuer.server(&database).start().await;
    let worker = issuer.jwt(json!({}));
    let mut disable = leasehold();
    disable.args(["disable", "k", "--endpoint", &server.endpoint()]);
    assert_eq!(run(disable.env("LEASEHOLD_API_KEY", &worker)).await.code, Some(77));
    for index in 0..100 {
        assert_eq!(whoami(&server, "lh_guessed", "").await.status, 401);
        let request = json!({"key": "k", "namespace": format!("other-{index}")});
        assert_eq!(post_as(&server, &worker, "LockService/Get", request).await.status, 403);
    }
    server.terminate().await;
    let log = server.log();
    let lines: Vec<_> = log.lines().filter(|line| line.contains("denied a call")).collect();
    assert_eq!(lines.len(), 20, "{log}");
    for part in ["peer=127.0.0.1", "Disable", ACTOR, "may not operate"] {
        assert!(lines[0].contains(part), "{log}");
    }
    assert_eq!(log.matches("the API key is not known").count(), 1, "{log}");
}
