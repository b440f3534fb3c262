#!/usr/bin/env bash
# Fills the current directory with certificates. OpenSSL makes them, as it does most users'.
# The argument is `few` or `all`.
set -euo pipefail

key=(-newkey ec -pkeyopt ec_paramgen_curve:P-256)
authority=basicConstraints=critical,CA:true
here=subjectAltName=DNS:localhost,IP:127.0.0.1

# NAME COMMON_NAME [OPTION...]
self_sign() {
    openssl req -new -x509 -days 2 -nodes "${key[@]}" -subj "/CN=$2" -keyout "$1.key" -out "$1.crt" "${@:3}"
}

# NAME ISSUER COMMON_NAME [EXTENSION...]. With no extension it is of version 1.
issue() {
    local request=(-nodes "${key[@]}" -subj "/CN=$3" -keyout "$1.key")
    local signature=(-CA "$2.crt" -CAkey "$2.key" -days "${days:-2}" "-${digest:-sha256}" -out "$1.crt")
    if [ $# = 3 ] && [[ $(openssl req -help 2>&1) = *-x509v1* ]]; then
        openssl req -x509v1 -config /dev/null "${request[@]}" "${signature[@]}"
        return
    fi
    [ $# = 3 ] || { printf '%s\n' "${@:4}" >extensions && signature+=(-extfile extensions); }
    openssl req -new "${request[@]}" | openssl x509 -req "${signature[@]}"
}

# NAME [EXTENSION...]. Makes the root NAME-root, and under it the server's certificate NAME.
root() {
    printf '%s\n' "${basic:-$authority}" "${@:2}" >extensions
    # No pipe, since the second command reads the key that the first writes.
    openssl req -new -nodes "${key[@]}" -subj "/CN=$1" -keyout "$1-root.key" -out request
    openssl x509 -req -in request -signkey "$1-root.key" -days "${days:-2}" -extfile extensions -out "$1-root.crt"
    days=2 issue "$1" "$1-root" db "$here"
}

# NAME ROOT [EXTENSION...]. Issues ROOT again as NAME, with its key and a new serial number.
renew() {
    printf '%s\n' "${basic:-$authority}" "${@:3}" >extensions
    cp "$2.key" "$1.key"
    openssl x509 -x509toreq -in "$2.crt" -signkey "$2.key" |
        openssl x509 -req -signkey "$2.key" -days "${days:-2}" -extfile extensions -out "$1.crt"
}

# LIST ISSUER [REVOKED]. The list's extensions are in `scope`, and its date in `since`.
revocations() {
    : >index
    printf '[ca]\ndefault_ca=it\n[it]\ndatabase=index\ndefault_md=sha256\n' >ca.conf
    [ -z "${scope:-}" ] || printf 'crl_extensions=scope\n[scope]\n%b\n' "$scope" >>ca.conf
    local ca=(openssl ca -config ca.conf -cert "$2.crt" -keyfile "$2.key")
    [ $# = 2 ] || "${ca[@]}" -revoke "$3.crt"
    "${ca[@]}" -gencrl -crldays 2 ${since:+-crl_lastupdate "$since"} -out "$1.crl"
}

self_sign ca authority
self_sign other another
issue good ca db "$here,DNS:*.db.test"
issue renewed other db "$here"
issue client ca by_cert basicConstraints=CA:false
issue stranger other by_cert basicConstraints=CA:false
chmod 600 ./*.key
[ "$1" = all ] || exit 0

self_sign namesake authority
cat other.crt ca.crt >both.crt
issue nameless ca project:instance basicConstraints=CA:false
issue common ca localhost basicConstraints=CA:false
issue misnamed ca localhost subjectAltName=DNS:elsewhere.test
issue for-clients ca db "$here" extendedKeyUsage=clientAuth
days=-1 issue expired ca db "$here"
digest=sha384 issue sha384 ca db "$here"
issue old ca localhost
days=-1 issue old-expired ca localhost
[[ $(openssl x509 -in old.crt -noout -text) = *"Version: 1 "* ]]

# Each of these is sent with its issuer.
issue middle ca middle "$authority"
issue fenced ca fenced "$authority" 'nameConstraints=critical,permitted;DNS:db.test'
chain() { issue "$@" && cat "$2.crt" >>"$1.crt"; }
chain chained middle db "$here"
chain old-chained middle localhost
chain by-a-leaf good db "$here"
chain old-by-a-leaf good localhost
chain old-by-an-old old localhost
chain inside fenced one.db.test subjectAltName=DNS:one.db.test
chain outside fenced db "$here"
chain old-inside fenced one.db.test
chain common-outside fenced elsewhere.test basicConstraints=CA:false
chain one-label fenced localhost basicConstraints=CA:false
issue no-signer ca no-signer "$authority" keyUsage=critical,digitalSignature
chain by-no-signer no-signer db "$here"

issue for-contracts ca db "$here" keyUsage=critical,nonRepudiation
issue for-lists ca localhost keyUsage=critical,cRLSign
issue for-browsers ca db "$here" nsCertType=client
issue for-servers ca db "$here" keyUsage=critical,digitalSignature nsCertType=server \
    extendedKeyUsage=serverAuth,clientAuth crlDistributionPoints=URI:http://ca.test/1
issue insistent ca db "$here" crlDistributionPoints=critical,URI:http://ca.test/1
issue relative ca db "$here" crlDistributionPoints=point '[point]' relativename=name '[name]' CN=1

root clients extendedKeyUsage=clientAuth
root strange 1.2.3.4=critical,ASN1:NULL
root listless keyUsage=keyCertSign
root directory 'nameConstraints=critical,permitted;dirName:name' '[name]' CN=db
root network 'nameConstraints=critical,permitted;IP:127.0.0.0/255.0.0.0,permitted;DNS:localhost'
root barred 'nameConstraints=critical,excluded;IP:127.0.0.0/255.0.0.0'
root narrow 'nameConstraints=critical,permitted;DNS:db.test'
issue off-directory directory-root elsewhere "$here"
issue common-inside network-root localhost basicConstraints=CA:false
issue common-barred barred-root 127.0.0.1 basicConstraints=CA:false
days=-1 root lapsed
basic=$authority,pathlen:0 root short
for name in barred narrow lapsed short; do
    issue "$name-middle" "$name-root" "$name-middle" "$authority"
    chain "under-$name" "$name-middle" db "$here"
done
cat {barred,narrow,lapsed,short}-{middle,root}.crt middle.crt other.crt ca.crt >bundle.crt

# The server also sends `ca` as an older root signed it.
cross() {
    echo "$authority" >extensions
    openssl req -new -key ca.key -subj /CN=authority |
        openssl x509 -req -CA "$1.crt" -CAkey "$1.key" -days 2 -extfile extensions |
        cat chained.crt - >"$2.crt"
    cp chained.key "$2.key"
}
cross other crossed
cross lapsed-root crossed-by-lapsed

revocations none ca
revocations good ca good
revocations other other
revocations itself ca ca
revocations listless listless-root
revocations middle middle
revocations no-middle ca middle
cat middle.crl none.crl >chain.crl
cat middle.crl no-middle.crl >broken-chain.crl
point='issuingDistributionPoint=critical,@point\n[point]\n'
scope=${point}onlyCA=TRUE revocations authorities ca
scope=${point}onlyuser=TRUE revocations leaves ca
scope=${point}onlysomereasons=keyCompromise revocations reasons ca
scope=${point}fullname=URI:http://ca.test/1 revocations part-1 ca
scope=${point}fullname=URI:http://ca.test/2 revocations part-2 ca
scope="${point}relativename=name\n[name]\nCN=1" revocations relative ca
scope=1.2.3.4=critical,ASN1:NULL revocations strange ca
for list in leaves part-1 part-2 relative; do
    cat "$list.crl" authorities.crl >"$list-and-authorities.crl"
done
mkdir lists && cp good.crl lists && openssl rehash lists
scope=2.5.29.27=DER:020101 revocations delta ca
scope=2.5.29.27=DER:020101 revocations good-delta ca good
cat none.crl delta.crl >with-delta.crl
cat none.crl good-delta.crl >with-good-delta.crl

# As easy-rsa's do, these name their issuer's serial number.
by_serial=authorityKeyIdentifier=keyid,issuer:always
issue serial ca db "$here" "$by_serial"
issue serial-middle ca serial-middle "$authority" "$by_serial"
chain under-serial serial-middle db "$here"
scope=$by_serial revocations serial ca
renew ca-again ca
days=-1 renew ca-lapsed ca
renew ca-narrow ca 'nameConstraints=critical,permitted;DNS:db.test'
basic=$authority,pathlen:0 renew ca-short ca
renew ca-no-signer ca keyUsage=digitalSignature
days=-1 renew ca-malformed ca crlDistributionPoints=DER:0500
for name in again lapsed narrow short malformed; do
    cat serial-middle.crt "ca-$name.crt" >"middle-and-$name.crt"
done

# Namesakes that no key identifier tells apart.
unmarked=(subjectKeyIdentifier=none authorityKeyIdentifier=none)
issue same-subject ca authority
issue same-subject-3 ca authority "$here" "${unmarked[@]}"
issue link ca authority "$authority" keyUsage=digitalSignature,keyCertSign "${unmarked[@]}"
chain linked link localhost
issue other-middle ca middle "$authority"
cat other-middle.crt ca.crt >other-middle-and-ca.crt
cat namesake.crt ca.crt >namesakes.crt
revocations namesake namesake
since=20200101000000Z revocations early ca
cat namesake.crl early.crl >namesakes.crl

issue idle-pathlen ca db "$here" basicConstraints=CA:false,pathlen:0
chain by-idle-pathlen idle-pathlen db "$here"
chain prose fenced 'Acme Inc. database' subjectAltName=IP:127.0.0.1

# With byte order marks, as Windows writes them.
marked() { for file; do printf '\xef\xbb\xbf' && cat "$file"; done; }
marked ca.crt >marked.crt
marked other.crt ca.crt >marked-both.crt
marked good.crl | cat - early.crl >marked.crl
mkdir marked-lists && cp marked.crl "marked-lists/$(openssl crl -in good.crl -noout -hash).r0"

issue old-client ca by_cert
openssl pkey -in client.key -aes256 -passout pass:phrase -out locked.key
openssl pkey -in client.key -outform DER -out der.key

self_sign self-only localhost -addext keyUsage=digitalSignature
key=(-newkey rsa:2048) && self_sign self localhost && issue same-subject-rsa ca authority
key=(-newkey ed25519) && issue ed25519 ca db "$here"
key=(-newkey ec -pkeyopt ec_paramgen_curve:P-521) && issue p521 ca db "$here"

# Directories for HOME.
mkdir -p {trusting,distrusting,certified}/.postgresql forgetful
cp ca.crt trusting/.postgresql/root.crt
cp other.crt distrusting/.postgresql/root.crt
cp client.crt certified/.postgresql/postgresql.crt
cp client.key certified/.postgresql/postgresql.key
printf '%s\n' '#*:*:*:*:wrong' '*:*:*:nobody:wrong' 'localhost:*:app:app:secret' >passwords
cp passwords forgetful/.pgpass
cp passwords open-passwords
chmod 600 ./*.key passwords forgetful/.pgpass certified/.postgresql/postgresql.key
cp client.key open.key
chmod 644 open.key open-passwords
