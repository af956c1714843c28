use amorphos::{Address, HostList};
use amorphos_core::Identifier;

use crate::support::federation::name;

#[test]
fn every_spelling_of_a_host_has_one_form() {
    for (spelt, canonical) in [
        ("A.Example", "a.example"),
        ("a.example.", "a.example"),
        ("a.example:443", "a.example"),
        ("a.example.:08443", "a.example:8443"),
        ("BÜCHER.example", "xn--bcher-kva.example"),
        ("XN--BCHER-KVA.example", "xn--bcher-kva.example"),
        ("例え。テスト", "xn--r8jz45g.xn--zckzah"),
        ("0x7f.1", "127.0.0.1"),
        ("2130706433:80", "127.0.0.1:80"),
        ("[0:0:0:0:0:0:0:1]:443", "[::1]"),
        ("[::1]:8443", "[::1]:8443"),
    ] {
        assert_eq!(name(spelt).as_str(), canonical);
    }
    assert_eq!(
        (name("[::1]:8443").host(), name("[::1]:8443").port()),
        ("::1", 8443)
    );
    assert_eq!(
        (name("a.example").host(), name("a.example").port()),
        ("a.example", 443)
    );
}

#[test]
fn what_is_not_a_host_name_is_refused_with_the_cause() {
    for (text, cause) in [
        ("https://a.example", "scheme"),
        ("a.example/path", "path"),
        ("ada@a.example", "user part"),
        ("", "empty"),
        (":443", "empty"),
        ("a..example", "empty label"),
        ("a.example:0", "port"),
        ("a.example:65536", "port"),
        ("a.example:", "port"),
        ("a.example:+443", "port"),
        ("::1", "brackets"),
        ("a%2eexample", "character"),
        ("*.example", "character"),
        ("a .example", "neither"),
        ("a.example\r\nX-Injected", "neither"),
        (&format!("{}.example", "x".repeat(64)), "longer"),
    ] {
        let error = text.parse::<amorphos::HostName>().unwrap_err().to_string();
        assert!(
            error.contains(cause) && !error.contains('\n'),
            "{text:?}: {error}"
        );
    }
}

#[test]
fn a_list_matches_canonical_names_and_whole_labels() {
    let list = HostList::new([
        "Bücher.Example.",
        "*.EXAMPLE.org",
        "c.example:8443",
        "d.example:443",
    ])
    .unwrap();
    for (host, covered) in [
        ("xn--bcher-kva.example", true),
        ("bücher.example:9000", true),
        ("shop.bücher.example", false),
        ("a.b.example.org", true),
        ("example.org", false),
        ("badexample.org", false),
        ("c.example:8443", true),
        ("c.example", false),
        ("d.example", true),
        ("d.example:444", false),
    ] {
        assert_eq!(list.contains(&name(host)), covered, "{host}");
    }
    assert!(
        HostList::new(["a.*.org"])
            .unwrap_err()
            .to_string()
            .contains("first label")
    );
}

#[test]
fn an_identifier_is_lower_case_words_joined_by_hyphens() {
    for (text, valid) in [
        ("a", true),
        ("post-example", true),
        ("", false),
        ("Post", false),
        ("v2", false),
        ("a--b", false),
        ("-a", false),
        ("a b", false),
    ] {
        assert_eq!(text.parse::<Identifier>().is_ok(), valid, "{text:?}");
    }
}

#[test]
fn an_address_has_exactly_four_parts() {
    let address: Address = "B.example:443/example/repository/post example"
        .parse()
        .unwrap();
    assert_eq!(
        address.to_string(),
        "b.example/example/repository/post example"
    );
    for text in [
        "b.example/a/b",
        "b.example/a/b/c/",
        "b.example/a//c",
        "https://b.example/a/b/c",
    ] {
        assert!(
            text.parse::<Address>()
                .unwrap_err()
                .to_string()
                .contains("host/protocol/service/action")
        );
    }
}

#[test]
fn an_address_is_text_in_json_unless_it_would_read_back_as_another() {
    let json = r#""b.example/example/repository/post \"it\"""#;
    let address: Address = serde_json::from_str(json).unwrap();
    assert_eq!(address.action(), "post \"it\"");
    assert_eq!(serde_json::to_string(&address).unwrap(), json);
    for action in ["", "a/b"] {
        let odd = Address::new(address.host().clone(), "example", "repository", action);
        assert!(serde_json::to_string(&odd).is_err());
    }
}
