//! Safe handles on the X.509 verifier of AWS-LC, a descendant of the OpenSSL that libpq uses.
//!
//! The `openssl` crate has such handles, but it needs libclang to build with AWS-LC, and perl and
//! make to build OpenSSL. `aws-lc-sys` needs only a C compiler.
//!
//! Every pointer that is passed here is held by an [`Owned`] that outlives the call, or is borrowed
//! from one. No handle is `Send`.
//!
//! Two methods change a parsed certificate's extensions. They must run before anything reads its
//! flags, which AWS-LC works out once. Its signature is still verified over the bytes that were parsed.
#![allow(unsafe_code)]

use std::{
    ffi::{CStr, CString, c_int, c_long},
    ptr::null_mut,
};

use aws_lc_sys as sys;

/// A pointer that is not null, with the function that frees it.
struct Owned<T>(*mut T, unsafe extern "C" fn(*mut T));

impl<T> Owned<T> {
    fn new(pointer: *mut T, free: unsafe extern "C" fn(*mut T)) -> Option<Self> {
        (!pointer.is_null()).then(|| Self(pointer, free))
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: this is the pointer's one owner.
        unsafe { self.1(self.0) }
    }
}

/// A list that borrows its items, and so must not outlive them.
fn stack<T>(items: impl IntoIterator<Item = *mut T>) -> Option<Owned<sys::OPENSSL_STACK>> {
    // SAFETY: pushing and freeing do not touch the items.
    unsafe {
        let stack = Owned::new(sys::OPENSSL_sk_new_null(), sys::OPENSSL_sk_free)?;
        let pushed = items.into_iter().all(|item| sys::OPENSSL_sk_push(stack.0, item.cast()) != 0);
        pushed.then_some(stack)
    }
}

/// `value` is written as in OpenSSL's configuration files.
fn add_extension(x509: &Owned<sys::X509>, nid: c_int, value: &CStr) -> Option<()> {
    // SAFETY: `X509_add_ext` copies the extension.
    unsafe {
        let extension = sys::X509V3_EXT_nconf_nid(null_mut(), null_mut(), nid, value.as_ptr());
        let extension = Owned::new(extension, sys::X509_EXTENSION_free)?;
        (sys::X509_add_ext(x509.0, extension.0, -1) == 1).then_some(())
    }
}

pub(super) struct Certificate<'a> {
    pub der: &'a [u8],
    x509: Owned<sys::X509>,
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Option<Self> {
        let length = c_long::try_from(der.len()).ok()?;
        // SAFETY: the parser reads at most `length` bytes, and copies them.
        let x509 = unsafe { sys::d2i_X509(null_mut(), &mut der.as_ptr(), length) };
        let mut certificate = Self { der, x509: Owned::new(x509, sys::X509_free)? };
        certificate.drop_idle_path_length();
        Some(certificate)
    }

    /// AWS-LC calls `CA:FALSE,pathlen:0` malformed, and OpenSSL does not. Without the extension
    /// the certificate is no authority either.
    fn drop_idle_path_length(&mut self) {
        let (x509, nid) = (self.x509.0, sys::NID_basic_constraints);
        // SAFETY: the extension is decoded to the type that its NID stands for.
        unsafe {
            let found = sys::X509_get_ext_d2i(x509, nid, null_mut(), null_mut());
            let basic = Owned::new(found.cast(), sys::BASIC_CONSTRAINTS_free);
            if basic.is_some_and(|basic| (*basic.0).ca == 0 && !(*basic.0).pathlen.is_null()) {
                let place = sys::X509_get_ext_by_NID(x509, nid, -1);
                sys::X509_EXTENSION_free(sys::X509_delete_ext(x509, place));
            }
        }
    }

    /// AWS-LC takes a leaf with its issuer's subject for self-signed, and seeks no issuer, unless
    /// its keyUsage rules out signing certificates. No keyUsage allows all, so this only narrows.
    pub fn ruling_out_self_signature(self) -> Option<Self> {
        // SAFETY: the certificate is alive.
        let usage = unsafe { sys::X509_get_ext_by_NID(self.x509.0, sys::NID_key_usage, -1) };
        if usage < 0 && self.is_self_issued() {
            add_extension(&self.x509, sys::NID_key_usage, c"digitalSignature")?;
        }
        Some(self)
    }

    /// By name and signature. The right to sign is not checked.
    pub fn is_signed_by(&self, issuer: &Certificate) -> bool {
        // SAFETY: the name belongs to this certificate, and the key to the issuer.
        unsafe {
            let name = sys::X509_get_issuer_name(self.x509.0);
            issuer.has_signed(name, |key| sys::X509_verify(self.x509.0, key))
        }
    }

    /// Whether this certificate's subject is `name`, which must be alive, and its key passes `verify`.
    unsafe fn has_signed(
        &self,
        name: *const sys::X509_NAME,
        verify: impl FnOnce(*mut sys::EVP_PKEY) -> c_int,
    ) -> bool {
        // SAFETY: the subject and the key belong to the certificate.
        unsafe {
            if sys::X509_NAME_cmp(name, sys::X509_get_subject_name(self.x509.0)) != 0 {
                return false;
            }
            let key = sys::X509_get0_pubkey(self.x509.0);
            let is_valid = !key.is_null() && verify(key) == 1;
            sys::ERR_clear_error();
            is_valid
        }
    }

    pub fn is_malformed(&self) -> bool {
        // SAFETY: the certificate is alive.
        let flags = unsafe { sys::X509_get_extension_flags(self.x509.0) };
        flags & sys::EXFLAG_INVALID.cast_unsigned() != 0
    }

    pub fn is_authority(&self) -> bool {
        // SAFETY: the certificate is alive.
        unsafe { sys::X509_check_ca(self.x509.0) == 1 }
    }

    /// How many authorities may stand between this one and a leaf, if there is a limit.
    pub fn path_length(&self) -> Option<usize> {
        // SAFETY: the certificate is alive.
        unsafe { sys::X509_get_pathlen(self.x509.0) }.try_into().ok()
    }

    pub fn is_self_issued(&self) -> bool {
        let x509 = self.x509.0;
        // SAFETY: the names belong to the certificate.
        unsafe {
            sys::X509_NAME_cmp(sys::X509_get_subject_name(x509), sys::X509_get_issuer_name(x509))
                == 0
        }
    }

    /// Whether the key is on a curve, and its size in bytes.
    pub fn key_size(&self) -> Option<(bool, usize)> {
        // SAFETY: the key belongs to the certificate.
        unsafe {
            let key = sys::X509_get0_pubkey(self.x509.0).as_ref()?;
            let is_curve =
                matches!(sys::EVP_PKEY_id(key), sys::EVP_PKEY_EC | sys::EVP_PKEY_ED25519);
            Some((is_curve, usize::try_from(sys::EVP_PKEY_bits(key)).ok()?.div_ceil(8)))
        }
    }

    /// Whether this authority's name constraints allow a `subjectAltName`, such as `DNS:db.test`.
    /// None if that cannot be told.
    pub fn allows_name(&self, name: &str) -> Option<bool> {
        let name = CString::new(name).ok()?;
        // SAFETY: the extension is decoded to the type that its NID stands for.
        unsafe {
            let (nid, mut critical) = (sys::NID_name_constraints, 0);
            let found = sys::X509_get_ext_d2i(self.x509.0, nid, &mut critical, null_mut());
            let Some(constraints) = Owned::new(found.cast(), sys::NAME_CONSTRAINTS_free) else {
                // This is how an absent extension is told from a malformed one.
                return (critical == -1).then_some(true);
            };
            // Only a certificate can be checked, so this makes one that has nothing but the name.
            let named = Owned::new(sys::X509_new(), sys::X509_free)?;
            add_extension(&named, sys::NID_subject_alt_name, &name)?;
            // The check sees only extensions that have been decoded, which this call does.
            sys::X509_get_extension_flags(named.0);
            Some(sys::NAME_CONSTRAINTS_check(named.0, constraints.0) == sys::X509_V_OK)
        }
    }
}

pub(super) struct RevocationList(Owned<sys::X509_CRL>);

impl RevocationList {
    pub fn parse(der: &[u8]) -> Option<Self> {
        let length = c_long::try_from(der.len()).ok()?;
        // SAFETY: the parser reads at most `length` bytes, and copies them.
        let list = unsafe { sys::d2i_X509_CRL(null_mut(), &mut der.as_ptr(), length) };
        Owned::new(list, sys::X509_CRL_free).map(Self)
    }

    pub fn is_signed_by(&self, issuer: &Certificate) -> bool {
        // SAFETY: the name belongs to the list, and the key to the issuer.
        unsafe {
            let name = sys::X509_CRL_get_issuer(self.0.0);
            issuer.has_signed(name, |key| sys::X509_CRL_verify(self.0.0, key))
        }
    }

    /// Whether `issuer` signed this list, and it names `subject`.
    pub fn revokes(&self, subject: &Certificate, issuer: &Certificate) -> bool {
        // SAFETY: the entry is borrowed from the list.
        let found =
            unsafe { sys::X509_CRL_get0_by_cert(self.0.0, &mut null_mut(), subject.x509.0) };
        found != 0 && self.is_signed_by(issuer)
    }

    /// Whether it has only the changes since another list.
    pub fn is_delta(&self) -> bool {
        // SAFETY: the list is alive.
        unsafe { sys::X509_CRL_get_ext_by_NID(self.0.0, sys::NID_delta_crl, -1) >= 0 }
    }

    /// Whether it knows its issuer by a serial number that `issuer` does not have.
    pub fn names_another_serial(&self, issuer: &Certificate) -> bool {
        let nid = sys::NID_authority_key_identifier;
        // SAFETY: the extension is decoded to the type that its NID stands for.
        unsafe {
            let found = sys::X509_CRL_get_ext_d2i(self.0.0, nid, null_mut(), null_mut());
            Owned::new(found.cast(), sys::AUTHORITY_KEYID_free).is_some_and(|identifier| {
                let (named, own) =
                    ((*identifier.0).serial, sys::X509_get0_serialNumber(issuer.x509.0));
                !named.is_null() && sys::ASN1_INTEGER_cmp(named, own) != 0
            })
        }
    }
}

pub(super) struct Refusal<'a> {
    /// One of the `X509_V_ERR` constants.
    pub code: c_int,
    /// The library's words for the code.
    pub text: String,
    /// The certificate that was being checked.
    pub subject: &'a Certificate<'a>,
}

/// Verifies a TLS server's certificate up to one trust anchor, which need not be self-signed, and
/// returns the chain from the leaf on. None if memory runs out.
///
/// With `lists`, even empty, every certificate needs a current one that covers it.
pub(super) fn verify<'a>(
    leaf: &'a Certificate<'a>,
    intermediates: &[&'a Certificate<'a>],
    anchor: &'a Certificate<'a>,
    lists: Option<&[&RevocationList]>,
    constrains_common_name: bool,
) -> Option<Result<Vec<&'a Certificate<'a>>, Refusal<'a>>> {
    let untrusted = stack(intermediates.iter().map(|one| one.x509.0))?;
    let trusted = stack([anchor.x509.0])?;
    let crls = stack(lists.into_iter().flatten().map(|list| list.0.0))?;
    let mut flags = sys::X509_V_FLAG_TRUSTED_FIRST
        | sys::X509_V_FLAG_PARTIAL_CHAIN
        | sys::X509_V_FLAG_CB_ISSUER_CHECK;
    if lists.is_some() {
        flags |= sys::X509_V_FLAG_CRL_CHECK | sys::X509_V_FLAG_CRL_CHECK_ALL;
    }
    let given = || [leaf, anchor].into_iter().chain(intermediates.iter().copied());
    let find = |x509: *mut sys::X509| given().find(|one| one.x509.0 == x509);
    // SAFETY: the context borrows the store and the stacks. It is made last, and so is freed first.
    unsafe {
        let store = Owned::new(sys::X509_STORE_new(), sys::X509_STORE_free)?;
        let owned = Owned::new(sys::X509_STORE_CTX_new(), sys::X509_STORE_CTX_free)?;
        let context = owned.0;
        let is_ready = sys::X509_STORE_CTX_init(context, store.0, leaf.x509.0, untrusted.0.cast())
            == 1
            && sys::X509_STORE_CTX_set_purpose(context, sys::X509_PURPOSE_SSL_SERVER) == 1;
        is_ready.then_some(())?;
        sys::X509_STORE_CTX_set0_trusted_stack(context, trusted.0.cast());
        sys::X509_STORE_CTX_set0_crls(context, crls.0.cast());
        sys::X509_STORE_CTX_set_flags(context, flags.try_into().ok()?);
        if !constrains_common_name {
            let never = sys::X509_CHECK_FLAG_NEVER_CHECK_SUBJECT.cast_unsigned();
            sys::X509_VERIFY_PARAM_set_hostflags(sys::X509_STORE_CTX_get0_param(context), never);
        }
        sys::X509_STORE_CTX_set_verify_cb(context, Some(overrule));
        let is_valid = sys::X509_verify_cert(context) == 1;
        sys::ERR_clear_error();
        if is_valid {
            let chain = sys::X509_STORE_CTX_get0_chain(context).cast();
            let depths = 0..sys::OPENSSL_sk_num(chain);
            let chain = depths.map(|depth| find(sys::OPENSSL_sk_value(chain, depth).cast()));
            return chain.collect::<Option<_>>().map(Ok);
        }
        let code = sys::X509_STORE_CTX_get_error(context);
        let text = CStr::from_ptr(sys::X509_verify_cert_error_string(code.into()));
        let subject = find(sys::X509_STORE_CTX_get_current_cert(context)).unwrap_or(leaf);
        Some(Err(Refusal { code, text: text.to_string_lossy().into(), subject }))
    }
}

/// Overrules two findings. The verifier then goes on, and skips no other check.
unsafe extern "C" fn overrule(is_valid: c_int, context: *mut sys::X509_STORE_CTX) -> c_int {
    if is_valid == 1 {
        return 1;
    }
    // SAFETY: the verifier passes its own context, which has these certificates with these errors.
    c_int::from(unsafe {
        let subject = sys::X509_STORE_CTX_get_current_cert(context);
        match sys::X509_STORE_CTX_get_error(context) {
            // While it checks no revocation list, AWS-LC reports a critical `crlDistributionPoints`
            // as unhandled. OpenSSL does not. Only an unknown extension sets `EXFLAG_CRITICAL`.
            sys::X509_V_ERR_UNHANDLED_CRITICAL_EXTENSION => {
                sys::X509_get_extension_flags(subject) & sys::EXFLAG_CRITICAL.cast_unsigned() == 0
            }
            // An authority that was renewed with its key has a new serial number. This only makes
            // it a candidate, whose signature and right to sign are checked later.
            sys::X509_V_ERR_AKID_ISSUER_SERIAL_MISMATCH => {
                sys::X509_cmp(subject, sys::X509_STORE_CTX_get0_current_issuer(context)) != 0
            }
            _ => false,
        }
    })
}
