//! What is made from descriptions: a TypeScript client, and the console's call form.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use serde_json::json;

use super::built_in::EVERY_PROTOCOL;
use super::schema_files::KEYS;
use super::{json_of, pair, shop};
use crate::support::daemon::{Daemon, Output, Site};

const MANUAL: &str = include_str!("../../../docs/describe.md");

/// The manual's first block of code that has `words`, for the hosts of a test.
fn block(words: &str) -> String {
    let mut blocks = MANUAL.split("```").skip(1).step_by(2);
    let block = blocks.find(|block| block.contains(words)).unwrap();
    let code = block.split_once('\n').unwrap().1;
    code.replace("localhost:8443", "b.example")
        .replace("localhost:9443", "a.example")
}

fn npm_folder(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join(name);
    assert!(
        folder.join("node_modules").exists(),
        "run `npm ci` in tests/{name}"
    );
    folder
}

async fn shell(host: &Daemon, script: &str) -> Output {
    Output::of(host.program("sh", &["-ec", script]), b"").await
}

#[tokio::test]
#[ignore = "needs Node and jq"]
async fn the_manuals_script_is_called_from_a_generated_typescript_client() {
    let site = Site::new(["a.example", "b.example"]);
    let mut b = site.daemon("b.example", &block("[[service]]"));
    b.write("greet.sh", block("#!/bin/sh"));
    std::fs::set_permissions(b.path("greet.sh"), PermissionsExt::from_mode(0o755)).unwrap();
    b.write("hello.json", block("\"request\""));
    let (a, ()) = tokio::join!(site.start("a.example", EVERY_PROTOCOL), b.start());
    let shown = a.run(&["describe", "b.example", "hello"]).await;
    assert_eq!(shown.ok(), block("hello 1.0.0").trim_end());

    symlink(
        npm_folder("typescript").join("node_modules"),
        a.path("node_modules"),
    )
    .unwrap();
    let steps = block("--openapi").replace(
        "amorphos ",
        &format!("'{}' ", crate::support::daemon::PROGRAM),
    );
    let steps: Vec<_> = steps
        .lines()
        .filter(|line| !line.starts_with("npm "))
        .collect();
    let client = block("createClient");
    a.write("client.mts", &client);
    let said = shell(&a, &steps.join("\n")).await;
    assert!(said.ok().ends_with("hello, Ada of a.example"), "{said:?}");

    // The types rule out a wrong request and a wrong use of the answer. Every built-in protocol compiles.
    let compile = steps.iter().find(|line| line.contains("tsc")).unwrap();
    a.write(
        "all.json",
        a.run(&["describe", "a.example", "--openapi"]).await.ok(),
    );
    shell(&a, "npx openapi-typescript all.json -o all.ts")
        .await
        .ok();
    let wrong = client
        .replace("\"Ada\"", "1")
        .replace("data.text", "data.txet");
    a.write("client.mts", wrong);
    let refused = shell(&a, &format!("{compile} all.ts")).await;
    let errors: Vec<_> = refused
        .stdout
        .lines()
        .filter(|line| line.contains("error TS"))
        .collect();
    assert!(
        matches!(errors[..], [one, two] if one.contains("'number'") && two.contains("txet")),
        "{refused:?}"
    );
}

#[tokio::test]
async fn each_path_of_the_document_answers_as_it_says() {
    let (a, _b) = pair("[example]\nallow = ['*']", &[]).await;
    let document = json_of(&a.run(&["describe", "b.example", "--openapi"]).await);
    assert_eq!(
        document["servers"][0]["url"],
        format!("http://{}", a.admin_address())
    );
    let fits = |part: &serde_json::Value, text: &str| {
        let mut schema = part["content"]["application/json"]["schema"].clone();
        schema["components"] = document["components"].clone();
        jsonschema::is_valid(&schema, &serde_json::from_str(text).unwrap())
    };
    let paths = document["paths"].as_object().unwrap();
    assert_eq!(paths.len(), 4, "all but the local `submit`");
    for (path, operation) in paths {
        let (body, operation) = (r#"{"text": "hi"}"#, &operation["post"]);
        let (status, answer) = a.http("POST", &format!("{path}?timeout=90s"), body).await;
        assert!(
            status == 200 && fits(&operation["requestBody"], body),
            "{path}: {answer}"
        );
        assert!(
            fits(&operation["responses"]["200"], &answer),
            "{path}: {answer}"
        );
    }
    let post = "/v1/call/b.example/example/repository/post-example";
    assert!(!fits(&paths[post]["post"]["requestBody"], "{}"));
    for (path, body, expected) in [
        (post, "{}", 502),
        (post, "[]", 400),
        ("/v1/call/b%20c/p/s/a", "{}", 400),
    ] {
        let (status, problem) = a.http("POST", path, body).await;
        assert!(
            status == expected && fits(&document["components"]["responses"]["Problem"], &problem),
            "{problem}"
        );
    }
    for path in [post, "/v1/describe"] {
        assert_eq!(a.try_http("POST", path, None, "{}").await.unwrap().0, 401);
    }
}

#[tokio::test]
#[ignore = "needs Chromium and Node"]
async fn the_call_form_explains_an_action_and_drafts_its_payload() {
    const MARKUP: &str = "<img src=x onerror=alert(1)>";
    let schemas = json!({"order": {"summary": MARKUP, "request": {
        "type": "object", "required": ["item", "size"], "$defs": {"size": {"enum": ["small", "large"]}},
        "properties": {
            "item": {"type": "string", "description": MARKUP},
            "size": {"$ref": "#/$defs/size"},
            "with": {"$ref": "#"},
        },
    }}});
    let (a, _b) = pair(&shop(KEYS), &[("schemas.json", &schemas.to_string())]).await;
    let mut script = a.program(
        "node",
        &[npm_folder("browser").join("describe.js").to_str().unwrap()],
    );
    script
        .env("CONSOLE_URL", format!("http://{}/", a.admin_address()))
        .env("CONSOLE_TOKEN", a.token())
        .env("CONSOLE_MARKUP", MARKUP);
    Output::of(script, b"").await.ok();
}
