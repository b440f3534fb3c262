package leasehold_test

import (
	"iter"
	"testing"
	"time"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

func untilError[T any](all iter.Seq2[*T, error]) (items []*T, _ error) {
	for item, err := range all {
		if err != nil {
			return items, err
		}
		items = append(items, item)
	}
	return items, nil
}

func TestTheHistoryTellsWhoHeldAKeyAndWhatIsDone(t *testing.T) {
	ctx, client := parallel(t)
	kit.OK(t, client.Do(ctx, "other", succeed))
	kit.OK(t, client.Do(ctx, "a/k", succeed, leasehold.Once("v1"), leasehold.Owner("ada")))

	filter := leasehold.HistoryFilter{Prefix: "a/", Kinds: []pb.EventKind{pb.EventKind_EVENT_KIND_ACQUIRED}}
	grants := kit.Must(untilError(client.SearchHistory(ctx, filter)))
	kit.Equal(t, len(grants), 1)
	granted := grants[0].GetEventTime().AsTime()
	kit.Equal(t, kit.Must(client.HoldersAt(ctx, "a/k", granted))[0].GetOwner(), "ada")
	kit.Equal(t, len(kit.Must(client.HoldersAt(ctx, "other", granted))), 0)
	kit.Equal(t, kit.Must(untilError(client.Marks(ctx, "a/")))[0].GetOnce(), "v1")

	longAgo := granted.Add(-time.Hour)
	kit.Is(t, errOf(client.HoldersAt(ctx, "a/k", longAgo)), leasehold.ErrHistoryIncomplete)
	earlier, err := untilError(client.SearchHistory(ctx, leasehold.HistoryFilter{Since: longAgo, Until: granted}))
	kit.Equal(t, len(earlier), 2)
	kit.Is(t, err, leasehold.ErrHistoryIncomplete)
}
