package transport

import (
	"bytes"
	"context"
	"crypto/sha256"
	"net/netip"
	"regexp"
	"slices"

	"google.golang.org/grpc/metadata"
)

var fitsHeader = regexp.MustCompile(`^[!-~]{1,63}$`)

// affinity is the namespace by which addresses are ranked, and on which a proxy hashes. It brings
// a namespace's calls to one server, which is only a preference, for speed.
type affinity string

// affinityOf counts a namespace that no header can carry as the default, so that a server gets to refuse it.
func affinityOf(namespace string) affinity {
	if !fitsHeader.MatchString(namespace) {
		return "default"
	}
	return affinity(namespace)
}

// rank puts the first choice first. Every client must agree, so docs/writing-a-client.md fixes the order.
func (a affinity) rank(addresses []string) {
	score := func(address string) []byte {
		ip, _ := netip.ParseAddr(address)
		digest := sha256.Sum256(append([]byte(a), ip.Unmap().AsSlice()...))
		if ip.Unmap().Is4() {
			return append([]byte{1}, digest[:]...)
		}
		return append([]byte{0}, digest[:]...)
	}
	slices.SortFunc(addresses, func(x, y string) int { return bytes.Compare(score(y), score(x)) })
}

// addTo gives a context whose calls name the namespace, if they are to.
func (a affinity) addTo(ctx context.Context, namesNamespace bool) context.Context {
	if !namesNamespace {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, "leasehold-namespace", string(a))
}
